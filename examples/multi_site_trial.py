"""A multi-site trial: how 32 maize hybrids rank at six sites in North Carolina, and how far the sites agree.

The data are the first 32 hybrids of Besag and Higdon (1999), from the R package agridat (MIT licence).
"""

from pathlib import Path

import vcjax


def main(small=False):
    plots = vcjax.read_table(Path(__file__).parent / "data" / "maize_sites.csv")
    field = "by(county, ar1(row) * ar1(col))"
    models = {
        "one genetic effect": ("(1 | gen)", None),
        "one factor": ("rr(county | gen, d = 1)", None),
        "one genetic effect, spatial": ("(1 | gen)", field),
        "one factor and specific variances, spatial": ("fa(county | gen, d = 1)", field),
    }
    fits = {}
    for name, (genetic, residual) in list(models.items())[: 2 if small else None]:
        fits[name] = vcjax.fit(f"yield ~ county + {genetic} + (1 | county:rep)", plots, residual=residual)
        print(f"{name:45} AIC {fits[name].aic:.1f}")

    last = fits[name]
    print("\nA site with a small share explained ranks the hybrids in its own way:")
    print(last.loadings().round(2))
    print("\nCullis' heritability at each site:")
    print(last.heritability("gen", kind="cullis")["estimate"].round(2))
    print("\nThe best hybrids, by their mean BLUP over the sites:")
    print(last.random_effects["gen"].mean(axis=1).nlargest(5).round(1))
    # last.plot("correlations", "sites.png"), last.plot("field", "fields.png") and "variogram" draw the rest.
    return fits


if __name__ == "__main__":
    main()
