import io
import tarfile

import numpy as np
import pytest
import tifffile
from PIL import Image

from sionna_diffusion.jscc import _image_files, _image_sets, read_image, read_images

RGB = np.random.default_rng(0).integers(256, size=(4, 6, 3), dtype=np.uint8)
GREY = RGB[..., :1].repeat(3, -1)
CIFAR = np.random.default_rng(1).integers(256, size=(5, 32, 32, 3), dtype=np.uint8)
HALF_CLEAR = np.dstack([RGB, np.tile(np.uint8([255, 0]), (4, 3))])


def palette():
    picture = Image.fromarray(np.arange(24, dtype=np.uint8).reshape(4, 6))
    picture.putpalette(RGB.tobytes())
    return picture


@pytest.mark.parametrize(
    ("name", "picture", "expected"),
    [
        ("rgb.PNG", Image.fromarray(RGB), RGB),
        ("grey.bmp", Image.fromarray(RGB[..., 0]), GREY),
        ("palette.gif", palette(), RGB),
        ("cmyk.tif", Image.fromarray(RGB).convert("CMYK"), RGB),
        ("deep.png", Image.fromarray(RGB[..., 0] * np.uint16(257)), GREY),
        ("deep.pgm", Image.fromarray(RGB[..., 0] * np.uint16(257)), GREY),
        ("float.tiff", Image.fromarray(np.float32(RGB[..., 0] / 255)), GREY),
        ("clear.png", Image.fromarray(HALF_CLEAR), np.where(HALF_CLEAR[..., 3:], RGB, 255)),
        ("bilevel.png", Image.fromarray(RGB[..., 0] > 127), 255 * (GREY > 127)),
    ],
)
def test_every_kind_of_picture_gives_its_colours(name, picture, expected, tmp_path):
    picture.save(tmp_path / name)
    (image,) = read_images(tmp_path)
    assert image.dtype == np.uint8
    np.testing.assert_array_equal(image, expected)


def test_a_picture_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(RGB)).save(tmp_path / "turned.png", exif=exif)
    np.testing.assert_array_equal(read_image(tmp_path / "turned.png"), RGB)


def test_stray_files_are_skipped_and_folders_mark_the_split(tmp_path):
    for name, image in {
        "Train/cats/a.png": RGB,
        "test/contest.png": GREY,
        "train/test.png": RGB,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(tmp_path / name)
    for name in ("Thumbs.db", "notes.txt", "test/._contest.png", ".DS_Store"):
        (tmp_path / name).write_text("no picture")
    np.savez(tmp_path / "results.npz", ber=[0.1])
    assert len(read_images(tmp_path)) == 3
    np.testing.assert_array_equal(read_images(tmp_path, "train"), [RGB, RGB])
    np.testing.assert_array_equal(read_images(tmp_path, "test"), [GREY])


def test_cifar_in_each_of_its_forms(tmp_path):
    rows = CIFAR.transpose(0, 3, 1, 2).reshape(5, -1)
    records, folder = (
        np.hstack([np.full((5, 1), 7, np.uint8), rows]),
        tmp_path / "cifar-10-batches-bin",
    )
    folder.mkdir()
    for name, part in {
        "data_batch_1": records[:2],
        "data_batch_2": records[2:4],
        "test_batch": records[4:],
    }.items():
        part.tofile(folder / f"{name}.bin")
    (folder / "batches.meta.txt").write_text("airplane")
    with tarfile.open(tmp_path / "cifar-10-binary.tar.gz", "w:gz") as archive:
        archive.add(folder, folder.name)
    np.savez(tmp_path / "keras.npz", x_train=CIFAR[:4] / 255, x_test=CIFAR[4:] / 255, y_test=[7])
    (tmp_path / "arrays").mkdir()
    np.savez(tmp_path / "arrays/cifar10_train_1.npz", images=CIFAR[:4], labels=[7] * 4)
    np.savez(tmp_path / "arrays/cifar10_test.npz", Data=rows[4:])
    for name in (folder.name, "cifar-10-binary.tar.gz", "keras.npz", "arrays"):
        np.testing.assert_array_equal(read_images(tmp_path / name, "train"), CIFAR[:4])
        np.testing.assert_array_equal(read_images(tmp_path / name, "test"), CIFAR[4:])


def truncated(path):
    Image.fromarray(CIFAR[0]).save(path)
    path.write_bytes(path.read_bytes()[:-1500])


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.jpg", lambda path: path.write_text("text"), "not a picture"),
        ("a.png", lambda path: path.touch(), "not a picture"),
        ("a.png", truncated, "truncated"),
        (
            "a.png",
            lambda path: Image.new("L", (100, 50)).save(path),
            "100 by 50 pixels, and the limit",
        ),
        (
            "test_batch.bin",
            lambda path: path.write_bytes(bytes(4000)),
            "not whole CIFAR-10 records",
        ),
        ("test_batch", lambda path: path.write_bytes(b"\x80\x02"), "Use its binary version"),
        ("a.npz", lambda path: np.savez(path, images=CIFAR * 1.0), "run from 0 to 255, not 0 to 1"),
        ("a.npz", lambda path: np.savez(path, images=np.zeros(7)), r"shape \(7,\)"),
    ],
)
def test_a_bad_file_in_a_folder_is_named_with_its_cause(
    name, write, message, tmp_path, monkeypatch
):
    monkeypatch.setattr(_image_files, "MAX_IMAGE_PIXELS", 4000)
    Image.fromarray(RGB).save(tmp_path / "good.png")
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        read_images(tmp_path)


def test_too_much_or_nothing_is_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="holds no images"):
        read_images(tmp_path)
    with pytest.raises(ValueError, match="absent does not exist"):
        read_images(tmp_path / "absent")
    monkeypatch.setattr(_image_sets, "MAX_TOTAL_PIXELS", 1500)
    for name in "ab":
        truncated(tmp_path / f"{name}.png")
    with pytest.raises(ValueError, match="over 1,500 pixels"):
        read_images(tmp_path)


def test_every_listed_format_is_read_from_a_folder(tmp_path):
    heif = pytest.importorskip("pillow_heif")
    ramp = np.tile(np.arange(0, 256, 8, dtype=np.uint8), (32, 1))
    suffixes = [
        "png",
        "jpg",
        "jpe",
        "tif",
        "bmp",
        "gif",
        "webp",
        "avif",
        "jp2",
        "j2k",
        "pnm",
        "pgm",
    ]
    for suffix in suffixes:
        Image.fromarray(ramp).save(tmp_path / f"a.{suffix}")
    for name in ("b.HEIC", "heic-inside.jpg"):
        heif.from_pillow(Image.fromarray(ramp).convert("RGB")).save(tmp_path / name, quality=95)
    expected = np.broadcast_to(ramp[..., None], (len(suffixes) + 2, 32, 32, 3))
    np.testing.assert_allclose(read_images(tmp_path), expected, atol=8)


def test_whatever_may_be_a_picture_and_is_not_read_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(_image_files, "_has_heic_plugin", lambda: False)
    for name in ("train/a.png", "val/b.png", ".old/c.png", "d.tga"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.fromarray(RGB).save(tmp_path / name)
    for name in ("e.heic", "f.NEF", "README", "notes.txt"):
        (tmp_path / name).write_bytes(b"\0")
    (tmp_path / "linked").symlink_to(tmp_path / "val")
    np.savez(tmp_path / "g.npz", x_test=CIFAR, x_val=CIFAR, y_val=[1])
    with pytest.warns(UserWarning, match="Not read") as caught:
        assert len(read_images(tmp_path, "train")) == 1
    named = [".old/c.png", "d.tga", "e.heic (HEIC needs", "f.NEF", "'x_val'", "linked", "val (mark"]
    message = str(caught[0].message)
    assert [n for n in [*named, "README", "notes", "y_val"] if n in message] == named
    for name, cause in {"e.heic": "pip install pillow-heif", "f.NEF": "camera's raw"}.items():
        with pytest.raises(ValueError, match=cause):
            read_image(tmp_path / name)


def test_further_pages_are_warned_of(tmp_path):
    pages = [Image.fromarray(image) for image in (RGB, GREY)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    with pytest.warns(UserWarning, match="a.tif has several"):
        np.testing.assert_array_equal(read_images(tmp_path), [RGB])


LEVELS = RGB[..., 0] / 255


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (np.uint16(65535 - 65535 * LEVELS), {"photometric": "miniswhite"}),
        (np.float32(1 - LEVELS), {"photometric": "miniswhite"}),
        (np.uint16(np.rint(4095 * LEVELS)), {"extratags": [(281, "H", 1, 4095)]}),
        (np.uint16(65535 * LEVELS), {"extratags": [(281, "H", 1, 65000)]}),
        (np.int16(510 * LEVELS - 255), {"extratags": [(340, "h", 1, -255), (341, "h", 1, 255)]}),
        (np.float32(255 * LEVELS), {"extratags": [(341, "f", 1, 255)]}),
    ],
)
def test_a_tiff_has_the_range_and_polarity_that_it_states(values, options, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), GREY)


@pytest.mark.parametrize(
    ("dtype", "message"),
    [("i4", "which is white"), ("i2", "which is white"), ("u2", "be black"), ("i1", "signed")],
)
def test_a_tiff_of_unknown_range_is_refused(dtype, message, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", RGB[..., 0].astype(dtype))
    with pytest.raises(ValueError, match=message):
        read_image(tmp_path / "a.tif")


def test_a_packed_set_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(_image_sets, "MAX_TOTAL_PIXELS", 4000)
    monkeypatch.setattr(_image_sets, "_read_set", None)
    np.savez_compressed(tmp_path / "a.npz", images=CIFAR)
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        member = tarfile.TarInfo("padding")
        member.size = 20_000
        archive.addfile(member, io.BytesIO(bytes(member.size)))
    for name in ("a.npz", "a.tar.gz"):
        with pytest.raises(ValueError, match="over 4,000 pixels"):
            read_images(tmp_path / name)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("layout", ["contig", "separate"])
def test_a_deep_colour_tiff_is_its_picture_or_refused(layout, compression, tmp_path):
    values = np.uint16(np.rot90(RGB))
    values = np.moveaxis(values, -1, 0) if layout == "separate" else values
    options = {"photometric": "rgb", "planarconfig": layout, "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", 257 * values, extratags=[(274, "H", 1, 6)], **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), RGB)
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    with pytest.raises(ValueError, match="would be black"):
        read_image(tmp_path / "a.tif")
