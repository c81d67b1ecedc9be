/* All of the package's C code, as one library. */

#include "estimator.c"
#include "mpc/subproblem.c"
