"""The command's exit codes, other than zero."""

BAD_INPUT = 2
NOT_CONVERGED = 3
TOO_LARGE = 4
INTERRUPTED = 130
