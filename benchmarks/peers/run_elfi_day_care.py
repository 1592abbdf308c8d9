"""ELFI's day-care simulator: `run_elfi_day_care.py FREQUENCIES POINT BATCH_SIZE...`, in JSON.

Prints the wall and CPU seconds of a draw, in one line for each batch.
"""

import json
import sys
import time

import numpy as np
from elfi.examples.daycare import daycare

if __name__ == "__main__":
    frequencies, point, *batch_sizes = map(json.loads, sys.argv[1:])
    for seed, size in enumerate(batch_sizes):
        start = np.array([time.perf_counter(), time.process_time()])
        daycare(
            *point,
            freq_strains_commun=np.array(frequencies),
            batch_size=size,
            random_state=np.random.RandomState(seed),
        )
        seconds = np.array([time.perf_counter(), time.process_time()]) - start
        print(json.dumps((seconds / size).tolist()), flush=True)
