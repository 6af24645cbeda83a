"""Checks vcjax against GEMMA's published answers on the mice of Valdar et al. (2006).

Needs Debian's gemma, for the kernel, and gemma-doc, for the data.
"""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import WORK, header, row

import vcjax

SOURCE, FOLDER = Path("/usr/share/doc/gemma/example"), WORK / "mouse"
ONE_TRAIT = [1.476567, 0.341097]
TWO_TRAITS = [1.39398, 2.08168, -0.226714, 0.348882, 0.414433, 0.0490525]


def main() -> bool:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for part in ("pheno", "anno"):
        (FOLDER / f"{part}.txt").write_bytes(gzip.decompress((SOURCE / f"mouse_hs1940.{part}.txt.gz").read_bytes()))
    command = [
        "gemma",
        "-g",
        SOURCE / "mouse_hs1940.geno.txt.gz",
        "-p",
        "pheno.txt",
        "-a",
        "anno.txt",
        "-gk",
        "-o",
        "mice",
    ]
    subprocess.run(command, cwd=FOLDER, check=True, capture_output=True)
    mice = vcjax.read_table(FOLDER / "pheno.txt", names="y1,y2,y3,y4,y5,y6")
    mice["mouse"] = [f"m{i}" for i in range(len(mice))]
    kernel = vcjax.read_kernel(FOLDER / "output" / "mice.cXX.txt", ids=list(mice["mouse"]))

    one = vcjax.fit("y1 ~ 1 + (1 | mouse)", mice, relationship={"mouse": kernel})
    two = vcjax.fit("cbind(y1, y6) ~ 1 + (1 | mouse)", mice.dropna(subset=["y1", "y6"]), relationship={"mouse": kernel})
    # GEMMA's proportion of variance scales the component by the diagonal of the kernel, centred on the mice in use.
    used = kernel.to_numpy()[np.ix_(*[mice["y1"].notna()] * 2)]
    genetic = one.theta[0] * (np.diag(used).mean() - used.mean())
    names = [*one.names, "proportion of variance", *two.names]
    got, want = [*one.theta, genetic / (genetic + one.theta[1]), *two.theta], [*ONE_TRAIT, 0.608801, *TWO_TRAITS]
    header("Quantity", "vcjax", "GEMMA")
    for name, ours, theirs in zip(names, got, want, strict=True):
        row(name, f"{ours:.6f}", f"{theirs:.6f}")
    return one.converged and two.converged and np.allclose(got, want, rtol=2e-3, atol=0)


if __name__ == "__main__":
    sys.exit(0 if main() else "The answers disagree.")
