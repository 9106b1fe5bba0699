"""RELION's particle files, and the command that fits them."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrakit import CTF
from mrakit.cli import main
from mrakit.io import read_ctf, read_observations

mrcfile = pytest.importorskip("mrcfile")
starfile = pytest.importorskip("starfile")

IMAGES = np.arange(5 * 36, dtype=np.float32).reshape(5, 6, 6)
GROUPS = """
# version 30001

data_optics

loop_
_rlnOpticsGroup #1
_rlnVoltage #2
_rlnSphericalAberration #3
_rlnAmplitudeContrast #4
_rlnImagePixelSize #5
2 200 2.0 0.07 1.5
1 300 2.7 0.10 1.5

data_particles

loop_
_rlnImageName #1
_rlnDefocusU #2
_rlnDefocusV #3
_rlnDefocusAngle #4
_rlnOpticsGroup #5
000002@Extract/b.mrcs 10000 11000 20 1
000003@Extract/a.mrcs 20000 21000 40 2
000001@Extract/a.mrcs 30000 31000 60 1
"""
OLD = """data_images
loop_
_rlnImageName
_rlnDefocusU
_rlnDefocusV
_rlnDefocusAngle
_rlnVoltage
_rlnSphericalAberration
_rlnAmplitudeContrast
_rlnDetectorPixelSize
_rlnMagnification
2@Extract/b.mrcs 10000 11000 20 300 2.7 0.10 15 100000
3@Extract/a.mrcs 20000 21000 40 200 2.0 0.07 15 100000
1@Extract/a.mrcs 30000 31000 60 300 2.7 0.10 15 100000
"""


@pytest.fixture
def star(tmp_path):
    """Write a STAR file into a project, below the folder that it names its stacks from."""
    (tmp_path / "Extract").mkdir()
    for name, images in ("a", IMAGES[:3]), ("b", IMAGES[3:]), ("small", IMAGES[:2, :4, :4]):
        mrcfile.write(tmp_path / "Extract" / f"{name}.mrcs", images.copy())

    def write(text):
        (path := tmp_path / "Extract" / "particles.star").write_bytes(text.encode())
        return path

    return write


@pytest.mark.parametrize("text", [GROUPS, OLD, "\ufeff" + OLD.replace("\n", "\r\n\r\n")])
def test_both_layouts_give_the_images_and_their_ctfs(star, text):
    X = read_observations(path := star(text))
    assert not isinstance(X, np.ndarray)
    assert_array_equal(X[:], IMAGES[[4, 2, 0]])
    assert_array_equal(X[1], IMAGES[2])
    optics = {"voltage": [300, 200, 300], "spherical_aberration": [2.7, 2, 2.7]}
    defocus = np.array([1e4, 2e4, 3e4])
    ctf = CTF(
        defocus,
        defocus + 1000,
        defocus / 500,
        pixel_size=1.5,
        amplitude_contrast=[0.1, 0.07, 0.1],
        **optics,
    )
    assert_allclose(read_ctf(path).evaluate((6, 6)), ctf.evaluate((6, 6)), atol=1e-4)


@pytest.mark.parametrize(
    ("read", "old", "new", "cause"),
    [
        (read_observations, "b.mrcs", "c.mrcs", "the stack 'Extract/c.mrcs' is missing"),
        (read_observations, "000003@", "000004@", "particle 2 is image 4 of .* holds 3 images"),
        (read_observations, "000003@", "0@", "counted from 1"),
        (read_observations, "b.mrcs", "small.mrcs", "differ in shape"),
        (read_observations, "b.mrcs", "particles.star", "not an MRC stack"),
        (read_observations, "_rlnImageName", "_rlnOther", "_rlnImageName is missing"),
        (read_observations, "0.07 1.5", "0.07 3", "from 1.5 to 3 Å"),
        (read_observations, "31000 60 1", "31000", "particle 3 lacks a value"),
        (read_observations, "_rlnDefocusV #3\n", "", "a value for each label"),
        (read_ctf, "_rlnDefocusV", "_rlnOther", "_rlnDefocusV is missing"),
        (read_ctf, "21000", "none", "_rlnDefocusV of particle 2 is 'none'"),
        (read_ctf, "40 2", "40 3", "lacks the optics group 3"),
        (read_ctf, "_rlnDefocusAngle", "_rlnCtfDataAreCtfPremultiplied", "premultiplied"),
    ],
)
def test_a_fault_is_named(star, read, old, new, cause):
    with pytest.raises(ValueError, match=f"particles.star: .*{cause}"):
        read(star(GROUPS.replace(old, new)))


@pytest.mark.parametrize("method", ["bayes", "template"])
def test_the_command_bins_and_writes_a_map_with_its_orientations(
    tools, molecule, method, tmp_path, monkeypatch, capsys
):
    """Started from the truth, it must give back the true angles, and origins in Å."""
    monkeypatch.chdir(tmp_path)
    blobs, small = (
        tools.Blobs(scale * molecule.centers, side, scale * 1.3)
        for scale, side in ((1.5, 24), (0.75, 12))
    )
    generator, shifts = np.random.default_rng(0), blobs.shifts(80, 1.5)
    ctf = CTF(generator.uniform(2e4, 6e4, 80), pixel_size=6)
    X = generator.normal(tools.filtered(blobs.images(shifts), ctf.evaluate((24, 24))), 0.3)
    mrcfile.write("a.mrcs", X.astype(np.float32))
    mrcfile.write("start.mrc", small.volume().astype(np.float32))
    head = GROUPS[: GROUPS.index("000002@")].replace("1.5", "6")
    lines = (f"{at + 1}@a.mrcs {each} {each} 0 1\n" for at, each in enumerate(ctf.defocus_u))
    Path("particles.star").write_text(head + "".join(lines))
    words = f"fit particles.star --aligner projection --method {method} --bin-to 12 --max-shift 1"
    words += " --init start.mrc -o out --n-jobs 1" + " --no-check" * (method != "bayes")
    assert main(words.split()) == 0
    assert ("phase flipping" in capsys.readouterr().err) == (method != "bayes")
    with mrcfile.open("out/volume.mrc") as volume:
        assert volume.voxel_size.x == 12
        assert np.corrcoef(volume.data.ravel(), small.volume().ravel())[0, 1] > 0.8
    table = starfile.read("out/orientations.star")["particles"]
    found = table[
        ["rlnOriginYAngst", "rlnOriginXAngst", "rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
    ].to_numpy()
    assert np.median(tools.degrees_between(found, shifts)) < 12
    assert np.median(np.abs(found[:, :2] / -6 - shifts[:, :2])) < 0.35
    assert_allclose(read_ctf("out/orientations.star").defocus_u, ctf.defocus_u)
    assert ("fsc" in json.loads(Path("out/summary.json").read_text())) == (method == "bayes")
