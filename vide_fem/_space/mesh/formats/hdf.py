"""HDF5 files, in which a few bytes can declare an array of any size."""

from pathlib import Path

import h5py
import numpy as np

from ..sources import used
from .text import room_for


def opened(path: Path) -> h5py.File:
    try:
        return h5py.File(used(path), "r")
    except OSError as error:
        raise ValueError(f"{path.name} is no HDF5 file, or is cut short ({error})") from None


def array(dataset: h5py.Dataset, rows: slice | tuple = ()) -> np.ndarray:
    if dataset.nbytes > room_for(dataset.id.get_storage_size()):
        raise ValueError(f"its array {dataset.name} was never written in full. Save it again")
    return dataset[rows]
