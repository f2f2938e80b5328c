import subprocess
import sys
from pathlib import Path

import datafusion_mra as mra
import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[2]


@pytest.fixture(scope="session")
def shell():
    return Path(sys.executable).with_name("mra")


@pytest.fixture
def ads():
    random = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "device": random.choice(["Pixel", "iPhone", "Galaxy", None], 3000, p=[0.5, 0.45, 0.01, 0.04]),
            "browser": random.choice(["Chrome", "Safari", "Edge"], 3000),
            "day": random.integers(1, 21, 3000),
            "cost": random.integers(1, 100, 3000),
        }
    )


@pytest.fixture
def session(ads):
    session = mra.Session()
    session.register("ads", ads)
    return session


@pytest.fixture
def workers(shell):
    command = [shell, "worker", "--listen", "127.0.0.1:0"]
    running = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    yield [worker.stdout.readline().split()[-1] for worker in running]
    for worker in running:
        worker.kill()
        worker.communicate()
