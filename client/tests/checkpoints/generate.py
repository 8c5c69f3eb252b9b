"""Writes the checkpoints in this folder with the real NumPy, safetensors and PyTorch."""

import io
import pickle
import warnings
import zipfile
from pathlib import Path

import ml_dtypes
import numpy as np
import safetensors.torch
import torch

FOLDER = Path(__file__).parent
CODES = ["f8", "f4", "f2", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "b1"]
ODD_NAMES = ["a/b.c", "größe 重み", "", "x.npy", "../up/"]


def counting(code: str, *shape: int) -> np.ndarray:
    """An array that counts from zero in C order."""
    return np.arange(np.prod(shape, dtype=int)).astype(code).reshape(shape)


def npy(array: np.ndarray, version: int) -> bytes:
    file = io.BytesIO()
    np.lib.format.write_array(file, array, version=(version, 0))
    return file.getvalue()


def write_zip(name: str, members: list[tuple[str, bytes]], method: int = 0) -> None:
    with zipfile.ZipFile(FOLDER / name, "w") as archive, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for member, content in members:
            archive.writestr(zipfile.ZipInfo(member), content, method)


def write_valid() -> None:
    arrays = {code: counting(code, 2, 3) for code in CODES}
    arrays |= {"scalar": counting("i8"), "empty": counting("f4", 2, 0)}
    arrays |= {name: counting("f4", 2) for name in ODD_NAMES}
    np.savez(FOLDER / "stored.npz", **arrays)
    np.savez_compressed(FOLDER / "deflated.npz", **arrays)
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    tensors["bf16"] = tensors["f4"].bfloat16()
    safetensors.torch.save_file(tensors, FOLDER / "torch.safetensors", {"format": "pt"})

    cube = counting("f4", 2, 3, 4)
    layouts = [
        ("big.npy", npy(cube.astype(">f4"), 1)),
        ("fortran.npy", npy(np.asfortranarray(cube), 2)),
        ("both.npy", npy(np.asfortranarray(cube.astype(">f4")), 3)),
    ]
    write_zip("layouts.npz", layouts)


def write_refused() -> None:
    array = counting("f4", 2)
    state = {"w": torch.from_numpy(array)}
    torch.save(state, FOLDER / "zip.pt")
    torch.save(state, FOLDER / "legacy.pt", _use_new_zipfile_serialization=False)
    (FOLDER / "protocol0.pkl").write_bytes(pickle.dumps({"w": [0.0, 1.0]}, 0))
    np.save(FOLDER / "bare.npy", array)
    np.savez(FOLDER / "objects.npz", w=np.array({"a": 1}))
    np.savez(FOLDER / "complex.npz", w=array.astype("c8"))
    np.savez(FOLDER / "strings.npz", w=np.array(["a"]))
    np.savez(FOLDER / "record.npz", w=np.zeros(1, [("shape", "f4")]))
    np.savez(FOLDER / "bf16.npz", w=array.astype(ml_dtypes.bfloat16))
    f8 = {"w": state["w"].to(torch.float8_e4m3fn)}
    safetensors.torch.save_file(f8, FOLDER / "f8.safetensors")
    write_zip("repeated.npz", [("w.npy", npy(array, 1))] * 2)
    write_zip("bzip2.npz", [("w.npy", npy(array, 1))], zipfile.ZIP_BZIP2)
    write_zip("other.zip", [("config.json", b"{}")])


if __name__ == "__main__":
    write_valid()
    write_refused()
