"""The errors and warnings that vcjax raises."""


class VcjaxError(Exception):
    """Base of every error that bad input causes."""


class FormulaError(VcjaxError, ValueError):
    """The formula is malformed, or names something that the data lacks."""


class DataError(VcjaxError, ValueError):
    """The table, pedigree or kernel holds values that cannot be used."""


class FileError(VcjaxError):
    """A file cannot be read or written as asked."""


class OptionError(VcjaxError, ValueError):
    """An option has an unknown or impossible value."""


class ModelError(VcjaxError, ValueError):
    """The model is not defined, or the chosen method or engine does not apply to it."""


class IdentifiabilityError(ModelError):
    """The design cannot tell some components apart."""


class TooLargeError(VcjaxError):
    """The model needs more memory than is available, or exceeds a stated limit."""


class VcjaxWarning(UserWarning):
    """Base of every warning that vcjax gives."""


class ConvergenceWarning(VcjaxWarning):
    """A fit ended without meeting its optimality conditions."""
