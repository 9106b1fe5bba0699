"""Movies in TIFF, MRC, PNG and JPEG files, read as their own metadata say."""

import itertools
import struct
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit.io import read_observations
from mrakit.io._arrays import entries, tiff, tiff_stacks
from mrakit.io._contents import ReadOptions
from mrakit.io._reading import read_files

tifffile = pytest.importorskip("tifffile")

#: Frames, channels, planes, height and width.
FULL = np.random.default_rng(0).integers(1, 255, (12, 2, 5, 6, 7)).astype("u1")
CHANNELS, MOVIE = FULL[:, :, 0], FULL[:, 0, 0]
COLOURS = FULL[:, 0, :3]
COMMAND = ReadOptions(images=None)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["in memory", "on disk"])
def read(request, monkeypatch):
    """Read a file whole, or check that it stays on disk and read it in pieces."""
    if request.param == "in memory":
        return read_observations
    monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 100)

    def in_pieces(path, **options):
        X = read_observations(path, **options)
        assert type(X) is not np.ndarray
        with ThreadPoolExecutor(3) as pool:
            pieces = pool.map(lambda n: X[n : n + 5], range(0, len(X), 5))
        return np.concatenate(list(pieces))

    return in_pieces


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("order", ["".join(each) for each in itertools.permutations("TCZ")])
def test_time_gives_the_rows_and_channels_give_channels_in_any_order(read, order, compression):
    stored = FULL.transpose(*map("TCZ".index, order), 3, 4)
    tifffile.imwrite("a.ome.tif", stored, metadata={"axes": order + "YX"}, compression=compression)
    assert_array_equal(read("a.ome.tif"), FULL)
    contents = read_files("a.ome.tif", COMMAND)
    assert (contents.X.shape, contents.image_shape) == (FULL.shape, (5, 6, 7))


@pytest.mark.parametrize("axes", ["YXT", "YTX", "TXY"])
def test_time_may_even_lie_within_the_pages(read, axes):
    stored = MOVIE.transpose(*map("TYX".index, axes))
    tifffile.imwrite("a.tif", stored, metadata={"axes": axes}, compression="zlib")
    assert_array_equal(read("a.tif"), MOVIE)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"metadata": None}, {"ome": True}])
def test_colours_are_channels(read, options):
    tifffile.imwrite("a.tif", np.moveaxis(COLOURS, 1, -1), photometric="rgb", **options)
    assert_array_equal(read("a.tif"), COLOURS)
    for images in (None, True):
        assert read_files("a.tif", ReadOptions(images=images)).image_shape == (6, 7)


def test_colours_of_several_channels_are_all_channels(read):
    stored = np.moveaxis(FULL[:, :, :3], 2, -1)
    tifffile.imwrite("a.tif", stored, photometric="rgb", metadata={"axes": "TCYXS"})
    assert_array_equal(read("a.tif"), FULL[:, :, :3].reshape(12, 6, 6, 7))


def test_one_picture_in_colour_is_not_silently_three_frames():
    planar = {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite("a.tif", COLOURS[0], metadata=None, **planar)
    with pytest.raises(ValueError, match="one picture in colour"):
        read_observations("a.tif")
    tifffile.imwrite("a.tif", COLOURS[0], **planar)  # As tifffile writes any three frames.
    with pytest.warns(UserWarning, match="colours or channels of one picture"):
        assert_array_equal(read_observations("a.tif"), COLOURS[0])


def test_planes_that_a_writer_called_channels_can_still_be_volumes():
    tifffile.imwrite("a.tif", FULL[:, 0], imagej=True)
    assert read_files("a.tif", COMMAND).image_shape == (6, 7)
    contents = read_files("a.tif", ReadOptions(images=True))
    assert contents.image_shape == (5, 6, 7)
    assert "--channels" in contents.warnings[0]


@pytest.mark.parametrize("packed", [range(6, 12), range(0, 12, 2), [4]])
@pytest.mark.parametrize("metadata", [{}, None])
def test_appended_pages_may_differ_in_their_compression(read, packed, metadata):
    for n, frame in enumerate(MOVIE):
        compression = "zlib" if n in packed else None
        tifffile.imwrite("a.tif", frame, append=True, compression=compression, metadata=metadata)
    assert_array_equal(read("a.tif"), MOVIE)


def test_appended_batches_are_one_movie_unless_one_is_picked(read):
    for batch in (MOVIE[:6], MOVIE[6:11], MOVIE[11]):
        tifffile.imwrite("a.tif", batch, append=True)
    assert_array_equal(read("a.tif"), MOVIE)
    assert_array_equal(read("a.tif", key="2"), MOVIE[6:11])


def test_a_batch_of_a_compressed_hyperstack_decodes_only_its_own_pages(monkeypatch):
    tifffile.imwrite("a.tif", CHANNELS, imagej=True, compression="zlib", metadata={"axes": "TCYX"})
    monkeypatch.setattr(entries, "STREAM_ABOVE_BYTES", 100)
    X, seen, plane = read_observations("a.tif"), [], tiff_stacks.Planes._plane
    monkeypatch.setattr(tiff_stacks.Planes, "_plane", lambda p, n: seen.append(n) or plane(p, n))
    assert_array_equal(X[3:5], CHANNELS[3:5])
    assert seen == [6, 7, 8, 9]


def test_a_stack_that_is_too_large_to_map_is_read_in_pieces(read, monkeypatch):
    tifffile.imwrite("a.tif", MOVIE.astype(">u2"), imagej=True, truncate=True, byteorder=">")
    monkeypatch.setattr(tiff, "memory_limit", lambda: 10)
    assert not isinstance(read_observations("a.tif"), np.memmap)
    assert_array_equal(read("a.tif"), MOVIE)


def save_scanimage(path, pages, *settings, classic=False):
    text = "".join(f"{line}\n" for line in settings)
    with Path(path).open("wb") as file, tifffile.TiffWriter(file, bigtiff=not classic) as writer:
        if not classic:
            writer.filehandle.write(struct.pack("<4I", 117637889, 3, len(text) + 1, 0))
            writer.filehandle.write(text.encode() + b"\0")
        tags = {"description": text} if classic else {"software": text, "description": "frame"}
        for page in pages.reshape(-1, 6, 7):
            writer.write(page, metadata=None, **tags)


TWO = "SI.hChannels.channelSave = [1;2]"
PLANNED = "SI.hStackManager.framesPerSlice = {}".format
STACKED = ("SI.hStackManager.actualNumSlices = 5", PLANNED(1))
RECORDINGS = {
    "classic": (MOVIE, MOVIE, "state.acq.numberOfFrames=12"),
    "classic channels": (CHANNELS, CHANNELS, "state.acq.numberOfChannelsSave=2"),
    "stopped early": (MOVIE, MOVIE, "SI.hChannels.channelSave = 2", PLANNED(24)),
    "looped": (CHANNELS, CHANNELS, TWO, PLANNED(5), "SI.hStackManager.numSlices = 1"),
    "endless": (CHANNELS, CHANNELS, TWO, PLANNED("Inf")),
    "volumes": (FULL.swapaxes(1, 2), FULL, TWO, *STACKED),
    "no stack": (CHANNELS, CHANNELS, TWO, *STACKED, "SI.hStackManager.enable = false"),
    "flyback": (
        FULL[:, 0],
        FULL[:, 0, :4],
        "SI.hStackManager.actualNumSlices = 4",
        "SI.hStackManager.numFramesPerVolumeWithFlyback = 5",
    ),
}


@pytest.mark.parametrize("kind", RECORDINGS)
def test_a_scanimage_file_gives_the_frames_that_it_holds(read, kind):
    pages, expected, *settings = RECORDINGS[kind]
    save_scanimage("a.tif", pages, *settings, classic=kind.startswith("classic"))
    assert_array_equal(read("a.tif"), expected)


def test_the_parts_of_a_split_recording_are_joined(read):
    for n, part in enumerate([CHANNELS[:7], CHANNELS[7:11], CHANNELS[11:]], start=9):
        save_scanimage(f"run_{n}.tif", part, TWO, PLANNED(12))
    assert_array_equal(read("."), CHANNELS)
    contents = read_files(".", COMMAND)
    assert contents.carried["file"][6:8] == ["run_9.tif", "run_10.tif"]
    assert contents.image_shape == (6, 7)


def save_ome_series(described=None):
    """Write a file for each frame and channel. Each describes the set, or only one does."""
    names = {(t, c): f"ch{c}_t{t}.ome.tif" for t, c in np.ndindex(12, 2)}
    ids = {name: uuid.UUID(int=n + 1).urn for n, name in enumerate(names.values())}
    planes = "".join(
        f'<TiffData FirstT="{t}" FirstC="{c}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">{ids[name]}</UUID></TiffData>'
        for (t, c), name in names.items()
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZTC" Type="uint8" SizeX="7" '
        f'SizeY="6" SizeZ="1" SizeC="2" SizeT="12">{planes}</Pixels></Image>'
    )
    for place, name in names.items():
        body = image if described in (None, name) else f'<BinaryOnly MetadataFile="{described}"/>'
        xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{ids[name]}">'
        tifffile.imwrite(name, CHANNELS[place], metadata=None, description=f"{xml}{body}</OME>")


@pytest.mark.parametrize("described", [None, "ch0_t0.ome.tif", "ch1_t3.ome.tif"])
def test_a_folder_of_ome_frames_is_one_movie(read, described):
    save_ome_series(described)
    assert_array_equal(read("."), CHANNELS)


def test_some_files_of_an_ome_series_are_read_alone_and_lost_ones_are_named():
    save_ome_series()
    assert_array_equal(read_observations(Path().glob("ch1_*")), CHANNELS[:, 1])
    Path("ch0_t4.ome.tif").unlink()
    with pytest.warns(UserWarning, match="lacks 'ch0_t4.ome.tif'"):
        read_observations(".")


@pytest.mark.parametrize(
    ("stamp", "stated", "dtype"),
    [
        ((1146047817, 0), (0, 0), "u1"),
        ((1146047817, 1), (1, 254), "i1"),
        ((0, 0), (1, 254), "u1"),
        ((0, 0), (-128, 127), "i1"),
    ],
)
def test_mrc_bytes_have_the_sign_that_the_header_says(read, stamp, stated, dtype):
    pytest.importorskip("mrcfile").write("a.mrc", MOVIE.view("i1"))
    with Path("a.mrc").open("r+b") as file:
        file.seek(76), file.write(struct.pack("<2f", *stated))
        file.seek(152), file.write(struct.pack("<2i", *stamp))
    assert_array_equal(read("a.mrc"), MOVIE.view(dtype))


def test_mrc_stacks_may_hold_one_image_and_are_joined():
    mrcfile = pytest.importorskip("mrcfile")
    for name, images in [("a.mrcs", MOVIE[0]), ("b.mrcs", MOVIE[1:]), ("c.mrc", MOVIE[0])]:
        mrcfile.write(name, images.astype("f4"))
    assert_array_equal(read_observations("a.mrcs"), MOVIE[:1])
    assert_array_equal(read_observations("."), MOVIE)
    with pytest.warns(UserWarning, match="holds one image"):
        read_observations("c.mrc")


class TestPictures:
    @pytest.fixture
    def picture(self):
        return pytest.importorskip("PIL.Image").fromarray

    @pytest.mark.parametrize("mode", ["L", "LA", "P", "I;16", "RGB", "RGBA"])
    def test_a_folder_of_png_frames_is_a_movie_in_natural_order(self, picture, mode):
        movie = COLOURS if "RGB" in mode else MOVIE * np.uint16(200) if mode == "I;16" else MOVIE
        for n, frame in enumerate(np.moveaxis(movie, 1, -1) if "RGB" in mode else movie):
            picture(frame).convert(mode).save(f"frame{n}.png")
        assert_array_equal(read_observations("."), movie)
        assert read_files(".", COMMAND).image_shape == (6, 7)

    def test_jpeg_frames_may_have_either_suffix(self, picture):
        for n, frame in enumerate(MOVIE):
            picture(frame).save(f"frame{n}.{'JPG' if n % 2 else 'jpeg'}", quality=100)
        assert_allclose(read_observations("."), MOVIE, atol=2)

    def test_one_picture_is_no_movie_unless_it_is_animated(self, picture):
        first, *others = map(picture, MOVIE)
        first.save("a.png")
        with pytest.raises(ValueError, match=r"one picture\. Name the folder"):
            read_observations("a.png")
        first.save("a.png", save_all=True, append_images=others)
        assert_array_equal(read_observations("a.png"), MOVIE)

    def test_a_frame_that_is_cut_off_or_of_another_size_is_named(self, picture):
        for n, frame in enumerate(MOVIE):
            picture(frame[: 6 - (n == 3)]).save(f"frame{n}.png")
        with pytest.raises(ValueError, match=r"'frame3\.png' has shape \(5, 7\)"):
            read_observations(".")
        Path("frame3.png").write_bytes(Path("frame4.png").read_bytes()[:70])
        with pytest.raises(ValueError, match=r"frame3\.png: .*cut off"):
            read_observations(".")
