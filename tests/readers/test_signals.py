import tarfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from sionna_diffusion.readers import _csv, _stored, read_amplifier, read_channels, read_iq
from tests.helpers import complex_normal
from tests.readers.writers import save_mat73, save_sigmf, save_tar

X, Y = np.array([0.5 - 1j, -2 + 0.25j, 1e-3 + 3j]), np.array([1 + 0.5j, 0.75j, -4 - 1j])


def text_file(folder, text, encoding="utf-8"):
    (folder / "data.CSV").write_bytes(text.encode(encoding))
    return folder / "data.CSV"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_every_encoding(encoding, tmp_path):
    text = "Messung bei 25 \N{DEGREE SIGN}C\r\nI;Q\r\n0,5;-1\r\n-2;0,25\r\n1,0E-03;3\r\n"
    np.testing.assert_array_equal(read_iq(text_file(tmp_path, text, encoding)), X)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1\n-2,0.25\n1e-3,3",
        "q,i\n-1,0.5\n0.25,-2\n3,1e-3\n",
        "Capture 3,,\n,,\nTime (s),REAL (V),IMAG (V)\n0,0.5,-1\n,,\n\n1,-2,0.25\n2,1e-3,3\n,,\n",
        "Sample rate,1e6\nI,Q\nV,V\n0.5,-1\n-2,0.25\n1e-3,3",
        ",In-phase,Quadrature\n0,0.5,-1\n1,-2,0.25\n2,1e-3,3\n",
        'sep=,\n"I","Q"\n"0,5","-1"\n"-2","0,25"\n"0,001","3"\n',
        ";I;Q;\n;0,5;\N{MINUS SIGN}1;\n;-2;0,25;\n;0,001;3;\n",
        "I\tQ\r0,5\t-1\r-2\t0,25\r0,001\t3",
        "# Q I\n  -1   0.5\n 0.25  -2\n# a remark\n  3   1e-3\n",
        "0.5-1i\n-2+0.25i\n0.001+3i\n",
        "x\n0.5 - 1 i\n-2 + 0.25*j\n1E-3 + 3I\n",
        " (5.0e-01-1.0e+00j)\n (-2.0e+00+2.5e-01j)\n (1.0e-03+3.0e+00j)\n",
        "0.5+-1i,-2+0.25i,0.001+3i",
        "0,5-1i\n-2+0,25i\n0,001+3i\n",
        "0.5-i\n-2+j0.25\n0.001+3i\n",
        "\ufeff\ufeff0.5-1i\n-2+0.25i\n0.001+3i\n",
        "I,Q,Remarks\n0.5,-1,checked\n-2,0.25,\n1e-3,3,run 2\n",
        "Date;I;Q\n2024-01-01 10:00;0,5;-1\n2024-01-01 10:01;-2;0,25\n2024-01-01 10:02;0,001;3\n",
        "# Q I\n-1,0.5\n0.25,-2\n3,1e-3\n",
        "Capture 3\n,0,1,\n0,0.5,-1,\n1,-2,0.25,\n2,1e-3,3,\n",
        "Var1,Var2\n0.5,-1\n-2,0.25\n1e-3,3\n",
        "time,signal\ns,V\n-----\n0,0.5-1i\n1,-2+0.25i\n2,0.001+3i\n",
        "Quadrature phase,In phase\n-1,0.5\n0.25,-2\n3,1e-3\n",
    ],
)
def test_every_way_to_write_a_table(text, tmp_path):
    np.testing.assert_array_equal(read_iq(text_file(tmp_path, text)), X)


@given(
    st.lists(st.complex_numbers(max_magnitude=1e9, allow_nan=False), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (";", "."), (" ", ".")]),
)
def test_any_numbers_come_back(tmp_path_factory, values, marks):
    rows = [
        marks[0].join(f"{p:.17e}".replace(".", marks[1]) for p in (v.real, v.imag)) for v in values
    ]
    path = text_file(tmp_path_factory.mktemp("csv"), "\n".join([marks[0].join("IQ"), *rows]))
    np.testing.assert_array_equal(read_iq(path), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("I,Q\n", "no line holds only numbers"),
        ("I,Q\n1,2\n3,\n", "line 3, column 2 holds ''"),
        ("I,Q\n1,2\n3,NaN\n", "line 3, column 2 holds 'NaN'"),
        ("I,Q\n1,oops\n3,4\n", "line 2 mixes"),
        ("I,Q\n#N/A,1\n3,4\n", "line 2 mixes"),
        ("I,Q\n1,2\n3,4\nTotal,6\n", "line 4, column 1 holds 'Total'"),
        ("0,5\n1,25\n", "two integers or one number"),
        ("I;Q\n1.234,5;1\n", "thousands separator"),
        ('I,Q\n"1,234",1\n', "thousands separator"),
        ("magnitude,phase\n1,2\n3,4\n", "no stated unit"),
        ("1,2,3\n4,5,6\n7,8,9\n", r"shape \(3, 3\)"),
        ("I,Q\n1,2\n0.5,(1.25)\n", r"line 3, column 2 holds '\(1.25\)'.*minus sign"),
        ("(1.5),(2.5)\n0.5,1\n", "line 1 mixes"),
        ("I,Q\n#N/A,#N/A\n3.5,4\n", "line 2 mixes"),
        ("NA\n1+2i\n", "line 1 mixes"),
        ("I;Q\n1;2\n#N/D;#N/D\n3;4\n", "line 3, column 1 holds '#N/D'"),
        ("I,Q\n1,2\n-,-\n3,4\n", "line 3, column 1 holds '-'"),
        ("I,Q\n0.5,\n1.5,\n", "'I' is one of I and Q"),
        ("0.5,low\n1.5,high\n", "line 1, column 2 holds 'low'"),
        ("Capture\n127,128\n130,12\n", "two integers or one number"),
        ("I,Q\n0,5,-1,25\n1,5,2,75\n", "line 1 names 2 of 4 columns"),
        ("0,1\n0.5,-1.0\n2.0,0.25\n", "column numbers that pandas writes"),
        ("0\n(1+2j)\n(3+4j)\n", "column numbers that pandas writes"),
        (",0,1\n0,0.5,\n1,2.5,\n", "line 2, column 3 holds ''"),
        ("I   Q\n0   5   -1   25\n1   5   2   75\n", "line 1 names 2 of 4 columns"),
        ('0.5,-1\n-2,0"25\n1e-3,3', "line 2, column 2"),
        ("i\n1+i\n", "a name or a value"),
        ("Level (dBm)\n-3.5\n-4\n", "magnitude or a phase"),
        ("PK\3\4\0\0", "binary"),
    ],
)
def test_a_bad_table_is_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=f"data.CSV.*{message}"):
        read_iq(text_file(tmp_path, text))


@pytest.mark.parametrize(
    ("read", "text", "expected"),
    [
        (read_iq, "Sample I,Sample Q\n1,2\n3,4\n", [1 + 2j, 3 + 4j]),
        (read_iq, "x\n1+i\ni\n-i\n2\n", [1 + 1j, 1j, -1j, 2]),
        (read_iq, "x\n1,05\n2,5\n", [1.05, 2.5]),
        (
            read_amplifier,
            "Out,,In,\nI,Q,I,Q\n1,2,3,4\n5,6,7,8",
            [[3 + 4j, 7 + 8j], [1 + 2j, 5 + 6j]],
        ),
        (read_amplifier, "Q,I,Q,I\n1,2,3,4\n5,6,7,8", [[2 + 1j, 6 + 5j], [4 + 3j, 8 + 7j]]),
        (read_channels, "1+0i,2+0i\n3+0i,4+0i\n", [[1, 2], [3, 4]]),
        (read_channels, "Freq (Hz),Re,Im\n1e9,1,2\n2e9,3,4\n", [1 + 2j, 3 + 4j]),
        (read_channels, "I1,Q1,I2,Q2\n1,2,3,4\n", [[1 + 2j, 3 + 4j]]),
    ],
)
def test_each_column_keeps_its_meaning(read, text, expected, tmp_path):
    np.testing.assert_array_equal(read(text_file(tmp_path, text)), expected)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_amplifier, "I_in,Q_in,I_out\n1,2,3\n4,5,6\n", "'I_out' is one of I and Q"),
        (read_amplifier, "In (dBm),Out (dBm)\n1,2\n3,4\n", "magnitude or a phase"),
        (read_amplifier, "0.5,1\n2,3\n4,5\n", "nor 4 of I and Q"),
        (read_channels, "magnitude,phase\n1,2\n3,4\n", "no stated unit"),
        (read_channels, "distance,h\n5,1+2i\n3,4i\n", r"\['distance'\] are neither"),
        (read_channels, "a,b\n1+2i,#N/A\n3i,#N/A\n", "column 2 holds '#N/A'"),
        (read_channels, "1,2,3,4\n5,6,7,8\n", "numbers are real"),
        (read_channels, "0,5+2i\n1,5-3i\n", "decimal comma"),
    ],
)
def test_other_columns_are_not_taken_for_signals(read, text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text_file(tmp_path, text))


def test_sigmf_metadata_from_an_editor(tmp_path):
    path = save_sigmf(tmp_path, X, "cf64_le", **{"core:author": "NAME", "core:num_channels": 1.0})
    path.write_text(path.read_text("utf-8-sig").replace("NAME", "J\xfcrgen"), "cp1252")
    np.testing.assert_allclose(read_iq(path), X, rtol=1e-6)
    path.write_text("{,}")
    with pytest.raises(ValueError, match=r"a\.sigmf-meta is not valid JSON"):
        read_iq(tmp_path / "a.sigmf-data")
    with pytest.raises(ValueError, match="core:num_channels is '1'"):
        read_iq(save_sigmf(tmp_path, X, "cf64_le", **{"core:num_channels": "1"}))


def test_binary_formats(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([X.real, X.imag], -1))
    np.savez(tmp_path / "a.npz", I=X.real, Q=X.imag, fs=1e6, note="text")
    scipy.io.savemat(tmp_path / "a.mat", {"capture": {"samples": X, "fs": 1e6}, "note": "text"})
    save_mat73(tmp_path / "b.mat", {"samples": X[:, None], "note": "hi", "fs": 1e6})
    save_sigmf(tmp_path, X.astype("<c8"), "cf32_le")
    for name in ("a.npy", "a.npz", "a.mat", "b.mat", "a.sigmf-meta", "a.sigmf-data"):
        np.testing.assert_allclose(read_iq(tmp_path / name), X, rtol=1e-6, err_msg=name)


def test_sigmf_integers_channels_and_archives(tmp_path):
    path = save_sigmf(tmp_path, np.array([16384, -8192, 0, 4096], ">i2"), "ci16_be")
    np.testing.assert_array_equal(read_iq(path), [0.5 - 0.25j, 0.125j])
    save_sigmf(tmp_path, np.stack([X, Y], -1), "cf64_le", **{"core:num_channels": 2})
    np.testing.assert_allclose(read_amplifier(path), [X, Y], rtol=1e-6)
    path.write_text(path.read_text("utf-8-sig"))
    with tarfile.open(tmp_path / "all.sigmf", "w") as archive:
        for name in ("a.sigmf-meta", "a.sigmf-data"):
            archive.add(tmp_path / name, f"a/{name}")
    np.testing.assert_allclose(read_iq(tmp_path / "all.sigmf", "Channel 1"), Y, rtol=1e-6)
    (tmp_path / "a.sigmf-data").unlink()
    with pytest.raises(ValueError, match=r"a\.sigmf-data is missing"):
        read_iq(path)


@pytest.mark.parametrize(
    "header", ["", "I_in,Q_in,I_out,Q_out", "Iin,Qin,Iout,Qout", "real(x),imag(x),real(y),imag(y)"]
)
def test_an_amplifier_in_a_table(header, tmp_path):
    rows = [f"{x.real},{x.imag},{y.real},{y.imag}" for x, y in zip(X, Y, strict=True)]
    path = text_file(tmp_path, "\n".join([header, *rows]))
    np.testing.assert_array_equal(read_amplifier(path), [X, Y])


def test_an_amplifier_by_names_and_in_two_files(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"paOutput": Y, "paInput": X, "fs": 1.0})
    np.savez(tmp_path / "a.npz", before=X, after=Y, short=Y[:2])
    np.save(tmp_path / "x.npy", X), np.save(tmp_path / "y.npy", Y)
    for found in (
        read_amplifier(tmp_path / "a.mat"),
        read_amplifier(tmp_path / "a.npz", names=("Before", "AFTER")),
        read_amplifier(tmp_path / "x.npy", tmp_path / "y.npy"),
    ):
        np.testing.assert_array_equal(found, [X, Y])
    with pytest.raises(ValueError, match="with names="):
        read_amplifier(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="3 input samples, and there are 2"):
        read_amplifier(tmp_path / "a.npz", names=("before", "short"))


def test_channels_keep_their_axes(tmp_path):
    h = complex_normal((5, 4, 3))
    save_mat73(tmp_path / "new.mat", {"H": h})
    scipy.io.savemat(tmp_path / "old.mat", {"H": np.moveaxis(h, 0, -1)})
    np.savetxt(tmp_path / "h.csv", h.reshape(-1, 3), delimiter=",")
    np.testing.assert_array_equal(read_channels(tmp_path / "new.mat", "h"), h)
    for name in ("new.mat", "old.mat", "h.csv"):
        np.testing.assert_array_equal(read_channels(tmp_path / name, shape=(4, 3)), h)
    with pytest.raises(ValueError, match=r"no channels of shape \(3, 4\)"):
        read_channels(tmp_path / "new.mat", shape=(3, 4))


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "b.mat", "a.sigmf-data"])
def test_a_cut_or_oversized_file_is_named(name, tmp_path, monkeypatch):
    test_binary_formats(tmp_path)
    content = (tmp_path / name).read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(_stored, "MAX_BYTES", 20)
        with pytest.raises(ValueError, match="the limit is 20"):
            read_iq(tmp_path / name)
    for length in (0, 5, len(content) // 2 - 1):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(ValueError, match=f"Cannot read .*{name}"):
            read_iq(tmp_path / name)


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(_csv.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is"):
        read_iq(tmp_path / "big.csv")


def test_real_recordings_of_i_and_q_are_joined_if_they_are_equally_long(tmp_path):
    meta = b'{"global": {"core:datatype": "rf64_le"}}'
    members = {"I.sigmf-meta": meta, "Q.sigmf-meta": meta, "I.sigmf-data": X.real.tobytes()}
    save_tar(path := tmp_path / "a.sigmf", members | {"Q.sigmf-data": X.imag.tobytes()})
    np.testing.assert_array_equal(read_iq(path, start=1), X[1:])
    save_tar(path, members | {"Q.sigmf-data": 2 * X.imag.tobytes()})
    with pytest.raises(ValueError, match="not real arrays of one shape"):
        read_iq(path)
    save_tar(path, members)
    with pytest.raises(ValueError, match="is missing"):
        read_iq(path)


def test_sigmf_data_that_is_empty_or_cut_in_its_archive_is_named(tmp_path):
    meta = save_sigmf(tmp_path, b"", "cf64_le")
    with pytest.raises(ValueError, match=r"a\.sigmf-data is empty"):
        read_iq(meta)
    members = {meta.name: meta.read_bytes(), "a.sigmf-data": np.tile(X, 100).tobytes()}
    save_tar(path := tmp_path / "a.sigmf", members)
    path.write_bytes(path.read_bytes()[:2048])
    with pytest.raises(ValueError, match="cut short"):
        read_iq(path)
