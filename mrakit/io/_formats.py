"""Tell a file's format from its content, and say how to convert those that are not read."""

import glob
import re
from pathlib import Path
from typing import IO, Any

from mrakit.io._contents import ReadError

_HDF5 = b"\x89HDF\r\n\x1a\n"
# MATLAB's first 124 bytes are free text. Its version and byte order follow them.
_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\x89HDF\r\n": "hdf5",
    rb".{124}(\x00\x02IM|\x02\x00MI)|MATLAB 7\.3 MAT": "mat73",
    rb".{124}(\x00\x01IM|\x01\x00MI)|MATLAB 5\.0 MAT": "mat",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"(?!.{128}DICM)(II[*+]\x00|MM\x00[*+])": "tiff",
    rb"(?=.{0,16}\x00).{208}MAP[ \x00]": "mrc",
    rb"CDF[\x01\x02]": "netcdf",
    rb"(\xef\xbb\xbf)?(\s|#[^\n]*\n)*data_\w*\s(\s|#[^\n]*\n)*(loop_\s|_rln)": "star",
    rb"\x89PNG\r\n|\xff\xd8\xff[\xc0-\xfe]": "picture",
}
# MATLAB 4 and old MRC files have no signature, and any file may be cut off before its own.
_BINARY_SUFFIXES = {".mat": "mat", ".h5": "hdf5", ".hdf5": "hdf5", ".mrc": "mrc", ".mrcs": "mrc"}

_TRACES = "import obspy; X = [trace.data for trace in obspy.read(PATH)]"
#: The files like PATH, with shot2 before shot10.
_IN_ORDER = (
    "sorted(glob.glob(ALIKE), key=lambda name: re.sub('[0-9]+', lambda n: n[0].zfill(20), name))"
)
_FRAME = "import pandas; X = pandas.read_{}(PATH).select_dtypes('number')"
#: By signature, a format's name and the Python that reads the file PATH into X.
_CONVERTED = {
    rb"\d{6}[DRQMV][ *\x00][ -~]{12}.{0,8}[\x00-\x08]|MS\x03": ("a miniSEED file", _TRACES),
    rb".{304}([\x06\x07]\0\0\0|\0\0\0[\x06\x07]).{132}.{0,190}-12345": (
        "a SAC file",
        f"import glob, obspy, re; X = [obspy.read(name)[0].data for name in {_IN_ORDER}]",
    ),
    rb"(0 {7}|\xffBIOSEMI).{160}(\d\d\.\d\d\.\d\d){2}": (
        "an EDF or BDF recording",
        "import pyedflib.highlevel as edf; X = edf.read_edf(PATH)[0]",
    ),
    rb"SIMPLE  =": ("a FITS file", "from astropy.io import fits; X = fits.getdata(PATH)"),
    rb"(RIF[FX]|RF64)....WAVE": (
        "a WAV file",
        "from scipy.io import wavfile; X = wavfile.read(PATH)[1].T",
    ),
    rb"fLaC[\x00\x80]|OggS\x00|FORM....AIF[FC]": (
        "a FLAC, Ogg or AIFF sound file",
        "import soundfile; X = soundfile.read(PATH)[0].T",
    ),
    rb"PAR1[\x00-\x1f]": ("a Parquet file", _FRAME.format("parquet")),
    rb"ARROW1\x00": ("an Arrow or Feather file", _FRAME.format("feather")),
    rb"CDF\x05": (
        "a netCDF file in the CDF-5 format",
        "import netCDF4; X = netCDF4.Dataset(PATH)['NAME'][:].astype(float).filled(float('nan'))",
    ),
    rb".{344}n\+1\x00|....n\+2\x00": (
        "a NIfTI file",
        "import nibabel; X = nibabel.load(PATH).get_fdata().T",
    ),
    rb"(?=.{0,200}\x00).{128}DICM": (
        "a DICOM file",
        "import pydicom; X = pydicom.dcmread(PATH).pixel_array",
    ),
    rb"ABF[ 2].{0,8}\x00": (
        "an Axon (ABF) recording",
        "import pyabf; f = pyabf.ABF(PATH); X = f.data[0].reshape(f.sweepCount, -1)",
    ),
    rb"TDSm.{0,4}\x00": (
        "a TDMS file",
        "import nptdms; X = nptdms.TdmsFile.read(PATH).as_dataframe().T",
    ),
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "this is a Python pickle, which could run code and is never loaded. "
    "Save the array with numpy.save.",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "this is a Zstandard, 7-Zip, RAR "
    "or tar archive. Unpack it first.",
    rb"(RD[X][23]\n)?X\n\0\0\0[\x02\x03]": "this is R's own format. Save it with write.csv.",
    rb"SQLite format 3\x00": "this is an SQLite database. Export the table as CSV.",
}


def peek(stream: IO[bytes]) -> bytes:
    """Return the first bytes of a stream and leave it at its start."""
    stream.seek(0)
    start = stream.read(1024)
    stream.seek(0)
    return start


def matching(table: dict[bytes, Any], start: bytes) -> Any:
    """Return the value of the first pattern that a file's first bytes match, or None."""
    matches = (value for pattern, value in table.items() if re.match(pattern, start, re.DOTALL))
    return next(matches, None)


def is_zip(stream: IO[bytes]) -> bool:
    """Tell whether a stream starts like a ZIP archive."""
    return matching(_SIGNATURES, peek(stream)) == "zip"


def identify(stream: IO[bytes], name: str) -> str:
    """Return the format of uncompressed bytes, or refuse one that is known and not read."""
    start = peek(stream)
    if not start:
        raise ReadError("the file is empty.")
    if kind := matching(_SIGNATURES, start):
        return str(kind)
    if _has_user_block(stream):
        return "hdf5"
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
    if suffix == ".star":
        return "star"
    if suffix in (".sgy", ".segy"):  # It starts with 3,200 bytes of free text.
        raise ReadError(_how_to_convert("a SEG-Y file", _TRACES, name))
    if known := matching(_CONVERTED, start):
        raise ReadError(_how_to_convert(known[0], known[1], name))
    if reason := matching(_REFUSED, start):
        raise ReadError(reason)
    return _BINARY_SUFFIXES.get(suffix, "text") if b"\0" in start else "text"


def _has_user_block(stream: IO[bytes]) -> bool:
    """Look for HDF5's signature behind a block of the user's own, of 512 bytes times 2ⁿ."""
    try:
        start = stream.read(2**16 + len(_HDF5))
    except EOFError:  # The reader says where a compressed file is cut off.
        start = b""
    stream.seek(0)
    return any(start.startswith(_HDF5, 2**n) for n in range(9, 17))


def _how_to_convert(kind: str, code: str, name: str) -> str:
    path = Path(name)
    escaped = Path(glob.escape(name))
    names = {
        "PATH": path,
        "ALIKE": escaped.with_name(f"*{path.suffix}") if path.suffix else escaped,
    }
    code = re.sub("PATH|ALIKE", lambda found: repr(str(names[found[0]])), code)
    return (
        f"this is {kind}, which is not read. Convert it in Python, with one observation in each "
        f"row of X, and read rows.npy: {code}; import numpy; numpy.save('rows.npy', X)"
    )
