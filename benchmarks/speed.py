"""Every pair on the performance page, side by side in one run. It needs the extra `benchmark`."""

import sys

import network
import overhead
import plant
import solver
import startup

if __name__ == "__main__":
    parts = [
        solver.main,
        plant.our_plant,
        overhead.against_bare_loop,
        overhead.with_many_signals,
        network.ten_times_the_pipes,
        startup.main,
    ]
    met = [part() for part in parts]
    sys.exit(not all(met))
