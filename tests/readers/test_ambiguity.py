"""What a file says of itself is followed, or else named with the argument that settles it."""

import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sionna_diffusion.readers import _nested, _stored, read_amplifier, read_channels, read_iq
from tests.readers import writers
from tests.readers.writers import MatlabObject, cell, interleaved, rows_of, save_mat, save_mat73

X = np.array([0.5 - 0.25j, 0.125 + 0.75j, -0.375 + 0.125j, 0.25 - 0.5j])
IQ, POLAR = interleaved([X]), interleaved([X], is_polar=True)
H = np.arange(1, 61).reshape(5, 4, 3) * (1 + 2j)
PLANES = np.stack([H.real, H.imag], 1)
RADIANS = {"columns": ["magnitude", "phase rad"]}
SWAPPED = {"columns": ["I_out", "Q_out", "I_in", "Q_in"]}


def csv(header, values):
    return "a.csv", lambda path: path.write_text("\n".join([*header, *rows_of(values)]))


def npz(**arrays):
    return "a.npz", lambda path: np.savez(path, **arrays)


def mat(**variables):
    return "a.mat", lambda path: save_mat(path, variables)


def hdf5(values, **attributes):
    return "a.h5", lambda path: writers.save_hdf5(path, {"x": values}, **attributes)


def written(folder, file):
    file[1](folder / file[0])
    return folder / file[0]


@pytest.mark.parametrize(
    ("file", "message", "options"),
    [
        (csv(["# magnitude phase"], POLAR), "phase_unit=", {"phase_unit": "rad"}),
        (csv(["# r theta"], POLAR), "'theta'.*columns=", RADIANS),
        (csv(["# Format: polar", "I,Q"], POLAR), "line 1 says.*columns=", RADIANS),
        (csv(["I,Q", "V,rad"], POLAR), "units.*columns=", RADIANS),
        (csv(["Saved as magnitude and phase"], POLAR), "line 1 says", RADIANS),
        (csv(["# Q comes before I here"], IQ[:, ::-1]), "line 1 says", {"columns": ["Q", "I"]}),
        (csv(["Scale: 0.5", "I,Q"], 2 * IQ), "scale=0.5", {"scale": 0.5}),
        (csv(["Sample rate,1e6"], IQ), "skip_rows=1", {"skip_rows": 1}),
        (csv(["0,1"], IQ), "pandas", {"skip_rows": 1}),
        (csv([], np.c_[range(4), IQ]), "columns=", {"columns": ["skip", "I", "Q"]}),
        (csv(writers.vsa_lines([X], XDomain=1), []), "spectrum.*skip_rows=5", {"skip_rows": 5}),
        (npz(x=X, X=2 * X), "'x', 'X'", {"name": "x"}),
        (npz(x_re=X.real, x_im=X.imag, X_re=X.imag, X_im=X.real), "'x', 'X'", {"name": "x"}),
        (npz(x=X, more=np.array({"y": 2 * X})), "'more'", {"name": "x"}),
        (npz(x=IQ[:, ::-1], order=["Q", "I"]), "text 'order'", {"columns": ["Q", "I"]}),
        (npz(x=8 * IQ, scale=0.125), "scale=0.125", {"scale": 0.125}),
        (npz(iq=IQ.ravel()), "take turns", {"columns": ["I", "Q"]}),
        (mat(x=X, T=MatlabObject("table")), "'T'", {"name": "x"}),
        (mat(x=X, S=scipy.sparse.eye(3)), "'S'", {"name": "x"}),
        (mat(c=cell(X, 2 * X), fc=1e9), r"c\{1\}.*name=", {"name": "c{1}"}),
        (mat(c=cell(X.real, X.imag)), "columns=", {"columns": ["I", "Q"]}),
        (hdf5(8 * IQ, scale_factor=0.125), "attribute 'scale_factor'", {"scale": 0.125}),
        (hdf5(POLAR, columns=["abs", "angle"]), "attribute 'columns'", RADIANS),
        (("a.bin", X.astype("c8").tofile), "dtype=", {"dtype": np.complex64}),
        (("a.cfile", (IQ * 2**15).astype("i2").tofile), "dtype=", {"dtype": "sc16"}),
    ],
)
def test_an_ambiguous_signal_is_settled_as_advised(file, message, options, tmp_path):
    path = written(tmp_path, file)
    with pytest.raises(ValueError, match=message):
        read_iq(path)
    np.testing.assert_allclose(read_iq(path, **options), X)


@pytest.mark.parametrize(
    "file",
    [
        csv(["Magnitude,Phase", "V,deg"], POLAR * [1, 180 / np.pi]),
        csv(["V,rad"], POLAR),
        csv(["Phase noise test at 20 dBm", "# Tx output"], IQ),
        csv(["# Columns: Q, I"], IQ[:, ::-1]),
        npz(x=X, meta={"fs": 1e6, "name": "a"}, nothing=None),
        mat(x=X, label=MatlabObject("string"), day=MatlabObject("datetime"), tags=cell("a", "b")),
        mat(c=cell(X), fc=1e9),
        npz(H_r=X.real, H_i=X.imag),
        csv(["I,R"], IQ[:, ::-1]),
        mat(s=writers.struct_array(I=X.real, Q=X.imag)),
        ("a.mat", lambda path: scipy.io.savemat(path, {"x": X, "note": "text"}, format="4")),
        ("a.cfile", X.astype("c8").tofile),
        ("a.cs16", (IQ * 2**15).astype("i2").tofile),
    ],
)
def test_a_signal_that_its_file_explains_needs_no_option(file, tmp_path):
    np.testing.assert_allclose(read_iq(written(tmp_path, file)), X)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (csv(["# output input"], interleaved([2 * X, X])), "may not come first"),
        (csv(["Output,,Input,"], interleaved([2 * X, X])), "may not come first"),
        (npz(rx_tx=interleaved([2 * X, X])), "may not come first"),
    ],
)
def test_an_output_that_is_named_first_is_not_the_input(file, message, tmp_path):
    path = written(tmp_path, file)
    with pytest.raises(ValueError, match=message):
        read_amplifier(path)
    np.testing.assert_allclose(read_amplifier(path, **SWAPPED), [X, 2 * X])


@pytest.mark.parametrize(
    ("read", "file", "message"),
    [
        (read_iq, mat(T=MatlabObject("table"), fc=1e9), "table2array"),
        (read_iq, mat(note="1, 2, 3", fc=1e9), "only the scalar 'fc'"),
        (read_iq, csv([], np.c_[np.arange(8) / 9, np.sin(range(8))]), "index or a time"),
        (read_iq, csv(["I,Q", *rows_of(IQ), "# output", *rows_of(IQ)], []), "second table"),
        (read_iq, csv(["mag (dBm),phase (deg)"], IQ), "needs a reference"),
        (read_iq, csv(["gain,value", "1.5,0x7f", "2.5,0x80"], []), r"\['gain', 'value'\]"),
        (read_iq, csv(writers.rohde_schwarz_lines([X])[:-1], []), "states 4 samples, and it has 3"),
        (read_amplifier, csv(["I,Q"], IQ), "output_path="),
        (read_amplifier, csv(["Input,Output", "(dBm),(dBm)"], IQ), "dBm"),
        (read_amplifier, csv(["Input,Output", "mV,V"], IQ), "differ in their units"),
        (read_amplifier, csv(["input,output,phase"], np.c_[IQ, X.real]), "'phase' may belong"),
        (read_iq, ("a.mat", lambda path: path.write_text("# Created by Octave")), "save -v7"),
        (read_iq, ("a.bin", lambda path: path.write_bytes(b"RIFF1234WAVE")), "WAV.*wavfile"),
        (read_iq, ("a.xlsx", lambda path: path.write_bytes(b"PK")), "Excel.*CSV"),
        (read_iq, ("a.cfile", lambda path: path.write_bytes(b"\x93NUMPY12")), r"like a \.npy"),
        (read_iq, ("a.cfile", lambda path: path.write_bytes(bytes(12))), "no whole number"),
    ],
)
def test_what_is_no_signal_is_named(read, file, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, file))


def test_planes_and_cubes_of_channels_are_not_guessed(tmp_path):
    np.save(path := tmp_path / "a.npy", PLANES)
    for shape in (None, (4, 3)):
        with pytest.raises(ValueError, match="iq_axis=1"):
            read_channels(path, shape=shape)
        np.testing.assert_array_equal(read_channels(path, shape=shape, iq_axis=1), H)
    np.testing.assert_array_equal(read_channels(path, iq_axis="none"), PLANES)
    save_mat(path := tmp_path / "a.mat", {"H": H[:3, :3]})
    with pytest.raises(ValueError, match="leave shape= out"):
        read_channels(path, shape=(3, 3))
    np.testing.assert_array_equal(read_channels(path), H[:3, :3])


@pytest.mark.parametrize("save", [save_mat, save_mat73])
def test_a_grid_of_cells_keeps_its_axes_and_matlabs_numbers(save, tmp_path):
    save(path := tmp_path / "a.mat", {"H": cell(*H[:4]).reshape(2, 2), "fc": 1e9})
    np.testing.assert_array_equal(read_channels(path), H[:4].reshape(2, 2, 4, 3))
    np.testing.assert_array_equal(read_channels(path, "H{2}"), H[2])


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_part_is_read_without_the_rest(tmp_path):
    with (path := tmp_path / "a.cfile").open("wb") as file:
        file.seek(2**30)
        file.write(X.astype("c8").tobytes())
    np.testing.assert_array_equal(read_iq(path, start=2**27 + 1), X[1:])
    assert peak_bytes(lambda: read_iq(path, start=2**26, count=1000)) < 2**20
    with pytest.raises(ValueError, match=r"the limit is.*start= and count="):
        read_iq(path)
    with pytest.raises(ValueError, match="reach beyond"):
        read_iq(path, start=2**27, count=5)
    captures = [{"core:sample_start": n, "core:header_bytes": 1} for n in (0, 2)]
    content = b"h" + X[:2].tobytes() + b"h" + X[2:].tobytes()
    meta = writers.save_sigmf(tmp_path, content, "cf64_le", captures)
    for source in (meta, written(tmp_path, csv([], IQ))):
        np.testing.assert_array_equal(read_iq(source, start=1, count=2), X[1:3])


def test_sigmf_metadata_may_be_wrapped(tmp_path):
    path = writers.save_sigmf(tmp_path, X, "cf64_le")
    path.write_text(f'{{"_metadata": {path.read_text("utf-8-sig")}}}')
    np.testing.assert_array_equal(read_iq(path), X)


def test_a_file_that_crashes_scipy_is_named_and_the_next_is_read(tmp_path):
    path = written(tmp_path, mat(x=X))
    content = bytearray(path.read_bytes())
    content[176:178] = b"\xff\x7f"  # The type of the numbers, with which SciPy indexes a table.
    (tmp_path / "b.mat").write_bytes(content)
    with pytest.raises(ValueError, match=r"b\.mat: it is damaged"):
        read_iq(tmp_path / "b.mat")
    np.testing.assert_array_equal(read_iq(path), X)


def test_a_sigmf_hash_is_checked(tmp_path):
    with pytest.raises(ValueError, match="core:sha512"):
        read_iq(writers.save_sigmf(tmp_path, X, "cf64_le", **{"core:sha512": "0" * 128}))


def test_limits_hold_before_anything_is_unpacked(tmp_path, monkeypatch):
    zeros = np.zeros(2**19)
    save_mat(tmp_path / "a.mat", {"s": {"c": cell(zeros)}}, do_compression=True)
    save_mat73(tmp_path / "b.mat", {"c": cell(*zeros.reshape(8, -1))})
    np.savez_compressed(tmp_path / "a.npz", x=zeros)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=X, chunks=(2**18,), maxshape=(None,), compression="gzip")
    monkeypatch.setattr(_stored, "MAX_BYTES", 2**20)

    def refuse_all():
        for path in tmp_path.iterdir():
            with pytest.raises(ValueError, match="the limit is"):
                read_channels(path)

    assert peak_bytes(refuse_all) < 2**20


@pytest.mark.parametrize("save", [save_mat, save_mat73])
def test_too_many_cells_hide_no_other_variable(save, tmp_path, monkeypatch):
    monkeypatch.setattr(_nested, "MAX_ELEMENTS", 10)
    save(path := tmp_path / "a.mat", {"c": cell(*[X] * 11), "x": X})
    np.testing.assert_array_equal(read_iq(path, "x"), X)
    with pytest.raises(ValueError, match="the limit of 10"):
        read_channels(path, "c")


def test_a_damaged_number_type_is_refused_before_h5py_overruns_its_buffer(tmp_path):
    # With this exponent bias, h5py takes each four-byte field for one of eight.
    number = h5py.h5t.IEEE_F32LE.copy()
    number.set_ebias(300)
    pair = h5py.h5t.create(h5py.h5t.COMPOUND, 8)
    pair.insert(b"real", 0, number)
    pair.insert(b"imag", 4, number)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = h5py.h5d.create(file.id, b"x", pair, h5py.h5s.create_simple((4,)))
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ones(8, np.float32), mtype=pair)
    with pytest.raises(ValueError, match="damaged"):
        read_iq(tmp_path / "a.h5")
