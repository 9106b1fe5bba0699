"""Record the public surface of version 1.0.0, and the results of its seeded fits.

Run it after adding a case to test_fits.py, on a checkout of the release. It refuses any other code.

    git worktree add ../mrakit-1.0.0 f55e828
    PYTHONPATH=../mrakit-1.0.0 python tests/release/make_records.py
"""

import json
import re
import subprocess
from pathlib import Path

import numpy as np

import mrakit

RELEASE = "f55e828"


def is_release():
    command = ["git", "diff", "--quiet", RELEASE, "--", "."]
    return subprocess.run(command, cwd=Path(mrakit.__file__).parent).returncode == 0


def packed(values):
    """Return named arrays as one record, since each array in an archive costs 300 bytes."""
    types = {"b": bool, "i": np.int16, "f": np.float32}
    fields = [(name, types[each.dtype.kind], each.shape) for name, each in values.items()]
    return np.array(tuple(values.values()), fields)


def readable(surface):
    """Return JSON with a line for each parameter, name and flag."""
    text = json.dumps(surface, indent=1)
    flag = re.compile(r'\{\s+"default":.*?\n   \}', re.DOTALL)
    return flag.sub(lambda match: json.dumps(json.loads(match[0])), text) + "\n"


def main():
    # Only as a script is this folder on the path, and pytest imports the file for doctests.
    import test_fits
    import test_surface

    if not is_release():
        raise SystemExit(f"{mrakit.__file__} is not {RELEASE}. Put a checkout of it on PYTHONPATH.")
    test_surface.RECORD.write_text(readable(test_surface.describe_package()), encoding="utf-8")
    records = {}
    for case in test_fits.CASES:
        found = test_fits.results(case, *test_fits.fit(case))
        records[case] = packed(found | {"error": test_fits.own_error(case, found)})
    np.savez_compressed(test_fits.RECORD, **records)
    print(f"recorded the surface and {len(records)} fits")


if __name__ == "__main__":
    main()
