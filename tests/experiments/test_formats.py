"""One reader serves plants, `[data]` and `fastkf filter`, so each takes every format."""

import json
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import fastkf
from helpers import assert_same_bits, read, sweep

RNG = np.random.default_rng(0)
SERIES = {k: RNG.integers(-900, 900, (120, n)) / 64 for k, n in {"y": 2, "x": 3, "u": 1}.items()}
PLANT = {"A": np.array([[0.5, 0.25], [0, -0.125]]), "C": np.array([[1.0, 2]])}
PLANT |= {"W": np.array([[1, 0.5], [0.5, 2]]), "V": np.array([[0.75]])}
LEARNERS = {"a": {"method": "rls", "lags": 2}}


def frame(arrays):
    columns = ((f"{k}[{j}]", column) for k, x in arrays.items() for j, column in enumerate(x.T))
    return pd.DataFrame({name: pd.Series(column) for name, column in columns})


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def netcdf(path, arrays, form="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, array in arrays.items():
            axes = [f"n{size}" for size in array.shape]
            for axis in set(axes) - file.dimensions.keys():
                file.createDimension(axis, int(axis[1:]))
            file.createVariable(name, "f8", axes)[:] = array


def fields(path, arrays):
    kind = [(name, float, array.shape[1:]) for name, array in arrays.items()]
    rows = np.full(max(map(len, arrays.values())), np.nan, kind)
    for name, array in arrays.items():
        rows[name][: len(array)] = array
    np.save(path, rows)


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.npy": fields,
    "a.h5": hdf5,
    "a.nc": netcdf,
    "classic.nc": lambda path, arrays: netcdf(path, arrays, "NETCDF3_CLASSIC"),
    "a.mat": scipy.io.savemat,
    "old.mat": lambda path, arrays: scipy.io.savemat(path, arrays, format="4"),
    "a.csv": lambda path, arrays: frame(arrays).to_csv(path, index=False),
    "a.csv.gz": lambda path, x: frame(x).to_csv(path, index=False, sep=";", decimal=","),
    "a.parquet": lambda path, arrays: frame(arrays).to_parquet(path),
    "a.xlsx": lambda path, arrays: frame(arrays).to_excel(path, index=False),
}


def on(data, task="state"):
    table = sweep(task, None, [100], 2, LEARNERS, data=data)
    return {key: value for key, value in table.items() if key != "system"}


def reference(arrays=SERIES, task="state"):
    return fastkf.run(on({"draw": lambda rng, T: arrays}, task), "reference.h5")


def assert_same_losses(first, second):
    np.testing.assert_array_equal(read(first)["loss"], read(second)["loss"])


@pytest.mark.parametrize("name", WRITERS)
def test_data_in_any_format_give_the_same_bits(name):
    WRITERS[name](name, SERIES)
    assert_same_losses(fastkf.run(on({"file": name}), "out.h5"), reference())


@pytest.mark.parametrize("name", WRITERS)
def test_a_plant_in_any_format_gives_the_same_bits(name):
    WRITERS[name](name, PLANT)
    stated = fastkf.run(sweep(system=PLANT, learners=LEARNERS), "stated.h5")
    assert_same_bits(fastkf.run(sweep(system={"file": name}, learners=LEARNERS), "out.h5"), stated)


@pytest.mark.parametrize("name", WRITERS)
def test_the_command_reads_any_format_alike(name, cli):
    WRITERS[name](name, SERIES)
    cli("filter", name, "--outputs", "y[0],y[1]", "--method", "rls", "-o", "out.csv")
    expected = fastkf.OnlineFilter(2, method="rls").run(SERIES["y"])
    np.testing.assert_array_equal(np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 1:], expected)


def test_a_tables_columns_are_named_and_put_in_order_of_time():
    table = frame(SERIES).set_axis(["flow", "level", "a", "b", "c", "valve"], axis=1)
    table.insert(0, "time", pd.date_range("2024-01-01", periods=len(table), freq="h"))
    table[::-1].to_csv("log.csv", index=False)
    names = {"outputs": ["flow", "level"], "states": ["a", "b", "c"], "inputs": "valve"}
    data = {"file": "log.csv"} | names
    assert_same_losses(fastkf.run(on(data), "out.h5"), reference())
    assert fastkf.trace("out.h5")["u"].tolist() == SERIES["u"][:100].tolist()
    with pytest.raises(ValueError, match="holds other numbers"):
        fastkf.run(on(data | {"outputs": ["level", "flow"]}), "out.h5")
    with pytest.raises(ValueError, match=r"no column 'flwo'. The nearest is 'flow'"):
        fastkf.plan(on(data | {"outputs": "flwo"}))
    with pytest.raises(ValueError, match="states is missing"):
        fastkf.plan(on({"file": "log.csv", "outputs": "flow"}))
    with pytest.raises(ValueError, match=r"missing value.* at step 0, column 0"):
        fastkf.plan(on(data | {"missing": SERIES["y"][0, 0].item()}))
    table.drop(50).to_csv("log.csv", index=False)
    with pytest.raises(ValueError, match=r"missing value.* at step 50"):
        fastkf.plan(on(data))


def packed(values, kind, fill=None, **attributes):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("t", len(values))
        (y := file.createVariable("y", kind, "t", fill_value=fill)).set_auto_maskandscale(False)
        y.setncatts(attributes)
        y[:] = values


def test_data_from_netcdf_are_unsigned_and_unpacked():
    counts = RNG.integers(0, 250, 120).astype(np.uint8)
    packed(counts.view(np.int8), "i1", _Unsigned="true", scale_factor=0.5)
    found = fastkf.run(on({"file": "a.nc"}, "output"), "out.h5")
    assert_same_losses(found, reference({"y": counts / 2}, "output"))


@pytest.mark.parametrize(
    ("kind", "wild", "keys"),
    [("f8", 1e6, {"valid_range": [-1e3, 1e3]}), ("i2", -9999, {"fill": -9999})],
)
def test_what_netcdf_calls_missing_is_so_for_data_and_for_the_command(kind, wild, keys, cli):
    packed(np.where(np.arange(120) == 7, wild, 64 * SERIES["y"][:, 0]), kind, **keys)
    with pytest.raises(ValueError, match=r"missing value.* at step 7,"):
        fastkf.plan(on({"file": "a.nc"}, "output"))
    cli("filter", "a.nc", "--outputs", "y", "--method", "rls", "-o", "out.csv")
    assert json.loads(Path("out-summary.json").read_text())["labels_used"] == [119]


def test_chunks_that_were_never_written_are_missing_and_the_file_can_then_be_mended():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("y", (120, 2), float, chunks=(30, 2))[:90] = SERIES["y"][:90]
    with pytest.raises(ValueError, match=r"missing value.* at step 90,"):
        fastkf.plan(on({"file": "a.h5"}, "output"))
    for out in ("out.h5", "again.h5"):
        with h5py.File("a.h5", "r+") as file:
            file["y"][90:] = SERIES["y"][90:]
        fastkf.run(on({"file": "a.h5"}, "output"), out)
    assert_same_losses("out.h5", reference({"y": SERIES["y"]}, "output"))


def test_a_series_with_a_time_is_put_in_order_along_it():
    y, hours = SERIES["y"], pd.date_range("2024-01-01", periods=120, freq="h")
    expected = reference({"y": y}, "output")
    xr.Dataset({"y": (("channel", "time"), y[::-1].T)}, {"time": hours[::-1]}).to_netcdf("a.nc")
    np.savez("a.npz", y=y[::-1], time=np.arange(120.0)[::-1])
    for name in ("a.nc", "a.npz"):
        assert_same_losses(fastkf.run(on({"file": name}, "output"), f"{name}.h5"), expected)
    as_stored = fastkf.run(on({"file": "a.npz", "time": "none"}, "output"), "stored.h5")
    assert fastkf.trace(as_stored)["y"].tolist() == y[::-1][:100].tolist()


@pytest.mark.parametrize(
    ("axes", "step", "fault"),
    [(("time", "trial", "c"), 1, "not the second axis"), (("trial", "time", "c"), -1, "backwards")],
)
def test_trials_must_have_their_time_second_and_rising(axes, step, fault):
    hours = pd.date_range("2024-01-01", periods=120, freq="h")[::step]
    xr.Dataset({"y": (axes, RNG.normal(size=(120, 120, 1)))}, {"time": hours}).to_netcdf("a.nc")
    with pytest.raises(ValueError, match=fault):
        fastkf.plan(on({"file": "a.nc"}, "output"))


def test_no_column_or_row_of_a_table_is_dropped_or_taken_twice():
    y = SERIES["y"]
    pd.DataFrame({"y[2]": y[:, 1], "y[1]": y[:, 0]}).to_csv("a.csv", index=False)
    found = fastkf.run(on({"file": "a.csv"}, "output"), "out.h5")
    assert_same_losses(found, reference({"y": y}, "output"))
    pd.DataFrame(y).to_csv("a.csv")
    with pytest.raises(ValueError, match="chosen twice"):
        fastkf.plan(on({"file": "a.csv", "outputs": [1, 2]}, "output"))
    pd.DataFrame({"y": np.where(np.arange(120) == 9, np.nan, y[:, 0])}).to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match=r"missing value.* at step 9,"):
        fastkf.plan(on({"file": "a.csv"}, "output"))
    np.savetxt("a.csv", y)
    with pytest.raises(ValueError, match="go by number"):
        fastkf.plan(on({"file": "a.csv"}, "output"))
