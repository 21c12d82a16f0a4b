"""A folder of pictures as a catalogue."""

import struct

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from tests.support import MEAN, SPREAD
from torchlbc import InputError, evaluate_policy, fit, load, make_agent
from torchlbc.envs import Catalog
from torchlbc.features import embed_pictures
from torchlbc.features.pretrained import vision
from torchlbc.files.pictures import picture_paths, read_picture, shared_ranges

pytestmark = pytest.mark.usefixtures("empty_cache")


def drawn(seed, shape=(16, 16, 3)):
    return np.random.default_rng(seed).integers(256, size=shape, dtype=np.uint8)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "items").mkdir()
    for number in range(12):
        Image.fromarray(drawn(number)).save(folder / f"item{number}.png")
    return folder


@pytest.mark.slow
def test_an_embedding_is_the_models_own_on_pictures_normalised_its_way(folder, image_model):
    from transformers import AutoModel

    before, found = torch.get_rng_state(), embed_pictures(folder, image_model)
    assert torch.equal(before, torch.get_rng_state())
    pixels = (np.stack([drawn(number) for number in range(12)]) / 255 - MEAN) / SPREAD
    inputs = torch.tensor(pixels, dtype=torch.float32).permute(0, 3, 1, 2)
    hidden = AutoModel.from_pretrained(image_model).eval()(inputs).last_hidden_state.detach()
    expected = hidden.mean(1) if hidden.ndim == 3 else hidden.flatten(2).mean(2)
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=1e-4)
    assert not np.allclose(embed_pictures(folder, image_model, size=32), found)
    assert embed_pictures(folder, image_model, projection=3).shape == (12, 3)


@pytest.mark.slow
def test_a_frames_embedding_changes_in_the_cells_where_the_frame_does(image_model):
    frames = torch.zeros(2, 3, 64, 64)
    frames[1, :, :4, -4:] = 1
    still, lit = vision.ImageEncoder(image_model, 64)(frames).view(2, -1, 4, 4)
    assert (lit != still).any(dim=0).nonzero().tolist() == [[0, 3]]


@pytest.mark.slow
def test_the_cache_spares_the_model_until_a_picture_changes(folder, image_model, monkeypatch):
    first = embed_pictures(folder, image_model)
    with monkeypatch.context() as patch:
        patch.setattr(vision, "ImageModel", None)
        np.testing.assert_array_equal(embed_pictures(folder, image_model), first)
    Image.fromarray(drawn(99, (40, 23))).save(folder / "item3.png")
    changed = np.abs(embed_pictures(folder, image_model) - first).max(axis=1) > 1e-4
    assert changed.nonzero()[0].tolist() == [3]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
def test_an_agent_takes_the_folder_and_its_checkpoint_needs_no_model(folder, image_model, tmp_path):
    env, options = Catalog(items=12, dim=6), {"model": str(image_model), "projection": 4}
    fit(agent := make_agent(env, {"file": str(folder), **options}), env, 5)
    np.testing.assert_array_equal(agent.features.items[:, :4], embed_pictures(folder, **options))
    agent.save(tmp_path / "agent.pt")
    assert evaluate_policy(load(tmp_path / "agent.pt"), env) == evaluate_policy(agent, env)
    with pytest.raises(InputError, match="one row for each action"):
        make_agent(Catalog(items=13, dim=6), {"file": str(folder), **options})


@pytest.mark.slow
def test_a_model_that_is_not_for_pictures_is_named(folder, tmp_path):
    pytest.importorskip("transformers")
    with pytest.raises(InputError, match=r"Cannot load the image model.*saved image model"):
        embed_pictures(folder, tmp_path)


def test_pictures_are_in_the_order_of_their_names_and_other_files_are_left_out(tmp_path):
    names = ["2.png", "10.JPG", "a/1.png", "a/b/0.webp", "B2/é 1.jpeg", "b10/1.png"]
    for name in [*reversed(names), "labels.csv", "Thumbs.db", "._2.png", ".git/1.png"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert picture_paths(tmp_path) == [tmp_path / name for name in names]


GREY = np.array([[0, 50, 100], [150, 200, 255]], dtype=np.uint8)


def turned(path):
    (tags := Image.Exif())[274] = 6  # The camera was on its side.
    Image.fromarray(np.rot90(GREY)).save(path, exif=tags)


def transparent(path):
    Image.fromarray(np.dstack([0 * GREY, 255 - GREY])).save(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("grey.png", Image.fromarray(GREY).save),
        ("palette.gif", Image.fromarray(GREY).save),
        ("deep.png", Image.fromarray(GREY.astype(np.uint16) * 257).save),
        ("float.tif", Image.fromarray(GREY.astype(np.float32) / 255).save),
        ("print.tif", Image.fromarray(GREY).convert("CMYK").save),
        ("turned.png", turned),
        ("transparent.png", transparent),
    ],
)
def test_a_picture_is_read_as_it_looks(name, save, tmp_path):
    save(tmp_path / name)
    np.testing.assert_array_equal(read_picture(tmp_path / name), np.dstack([GREY] * 3))


def test_what_cannot_be_read_is_named(folder, tmp_path):
    (folder / "item1.png").write_bytes((folder / "item1.png").read_bytes()[:200])
    with pytest.raises(InputError, match=r"Cannot read the picture .*item1\.png"):
        read_picture(folder / "item1.png")
    (folder / "phone.HEIC").touch()
    (tmp_path / "empty").mkdir()
    for name, cause in (
        ("items", "phone.HEIC is a kind"),
        ("empty", "no pictures"),
        ("x", "no folder"),
    ):
        with pytest.raises(InputError, match=cause):
            embed_pictures(tmp_path / name)


@pytest.mark.parametrize(
    "ending", ["pnm", "jpe", "jp2", "j2k", "TGA", "pcx", "qoi", "apng", "avif"]
)
def test_no_picture_is_skipped_for_its_ending(ending, tmp_path):
    names = ["1.png", f"2.{ending}", "3.png"]
    for number, name in enumerate(names):
        Image.new("RGB", (16, 16), (100 * number, 0, 0)).save(tmp_path / name)
    (tmp_path / "LICENSE").write_text("Free to use.")
    np.save(tmp_path / "labels.npy", np.arange(3))
    reds = [read_picture(path)[0, 0, 0] for path in picture_paths(tmp_path)]
    np.testing.assert_allclose(reds, [0, 100, 200], atol=3)


@pytest.mark.parametrize("name", ["3.arw", "3.exr", "3.dcm", "3", "3.png.bak", "3.svg", "3.eps"])
def test_a_file_that_may_be_a_picture_is_refused(name, folder):
    (folder / name).write_bytes(b"<svg/>" if name in ("3.svg", "3.eps") else b"\x89\x00\x01")
    with pytest.raises(InputError, match=f"{name} is a kind"):
        picture_paths(folder)


def read_together(folder, arrays):
    for number, values in enumerate(arrays):
        Image.fromarray(values).save(folder / f"{number}.tif")
    paths = picture_paths(folder)
    ranges = shared_ranges(paths)
    return np.stack([read_picture(path, ranges.get(path))[..., 0] for path in paths])


@pytest.mark.parametrize(
    ("black", "white", "dtype"),
    [
        (0, 65535, np.uint16),
        (0, 4095, np.uint16),
        (0, 255, np.uint16),
        (0, 1, np.float32),
        (-1, 1, np.float32),
        (0, 255, np.float32),
    ],
)
def test_deep_pictures_share_one_scale_however_dark_each_is(black, white, dtype, tmp_path):
    shades = np.stack([GREY, GREY // 20, GREY // 255])
    arrays = (black + shades / 255 * (white - black)).astype(dtype)
    np.testing.assert_allclose(read_together(tmp_path, arrays), shades, atol=1)


@pytest.mark.parametrize("odd", [1.02, 40.0, -0.3, np.inf, np.nan])
def test_one_odd_pixel_leaves_a_float_picture_as_it_is(odd, tmp_path):
    values = np.full((8, 8), 0.4, np.float32)
    values[0, 0] = odd
    assert (read_together(tmp_path, [values]).ravel()[1:] == 102).all()
    assert read_picture(tmp_path / "0.tif")[4, 4, 0] == 102


@pytest.mark.parametrize(("low", "high"), [(0, 9), (-1000, 1000), (0, 1e6)])
def test_values_with_no_usual_range_are_refused(low, high, tmp_path):
    with pytest.raises(InputError, match=r"0\.tif.*which are black and white"):
        read_together(tmp_path, [np.linspace(low, high, 64, dtype=np.float32).reshape(8, 8)])


@pytest.mark.parametrize("orientation", range(10))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp"])
def test_a_picture_is_turned_upright_though_another_tag_is_odd(name, orientation, tmp_path):
    turn = struct.pack("<HHIHH", 274, 3, 1, orientation, 0)
    resolution_as_text = struct.pack("<HHI4s", 283, 2, 4, b"300")
    for path, tags in (("clean", [turn]), ("odd", [turn, resolution_as_text])):
        exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(tags)) + b"".join(tags) + bytes(4)
        Image.fromarray(drawn(0, (6, 9, 3))).save(tmp_path / f"{path}{name}", exif=exif)
    with Image.open(tmp_path / f"clean{name}") as clean:
        expected = np.array(ImageOps.exif_transpose(clean))
    np.testing.assert_array_equal(read_picture(tmp_path / f"odd{name}"), expected)


@pytest.mark.parametrize("name", ["a.tif", "a.avif"])
def test_a_format_that_turns_itself_is_turned_once(name, tmp_path):
    turned(tmp_path / name)
    np.testing.assert_allclose(read_picture(tmp_path / name)[..., 0], GREY, atol=20)


@pytest.mark.parametrize("exif", [b"Exif\0\0junk", b"Exif\0\0II*\0\xff\xff\0\0", b"Exif\0\0II*\0"])
@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
def test_a_picture_whose_tags_are_damaged_is_read(exif, tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif)
    np.testing.assert_array_equal(read_picture(tmp_path / "a.png")[..., 0], GREY)


@pytest.mark.slow
def test_the_cache_follows_a_change_of_the_folders_scale(image_model, tmp_path):
    (folder := tmp_path / "deep").mkdir()
    Image.fromarray(drawn(0, (16, 16)).astype(np.uint16)).save(folder / "1.png")
    alone = embed_pictures(folder, image_model)[0]
    Image.fromarray(np.full((16, 16), 60000, np.uint16)).save(folder / "2.png")
    assert np.abs(embed_pictures(folder, image_model)[0] - alone).max() > 1e-3
