"""Arrays in, arrays out: functions that are safe under `jit`, `vmap`, `grad`, `jvp` and `hessian`."""
