"""Prints how close a fit's maps are to a phantom's truth. Usage: compare_with_truth.py FIT_FOLDER PHANTOM_FOLDER"""

import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np


def main(fit: Path, phantom: Path) -> None:
    print(f"\nThe maps are in {fit}/. Over the voxels that each model describes:\n")
    print(f"{'map':22}{'voxels':>7}{'median truth':>14}{'median |error|':>16}  unit")
    for name, about in json.loads((fit / "fit.json").read_text())["maps"].items():
        path = phantom / "truth" / f"{name}.nii.gz"
        if path.exists():
            truth, fitted, mask = (
                nib.load(file).get_fdata() for file in (path, fit / about["file"], phantom / "dwi_mask.nii.gz")
            )
            inside = (mask > 0) & np.isfinite(truth)
            error = np.median(np.abs(fitted - truth)[inside])
            print(f"{name:22}{inside.sum():7}{np.median(truth[inside]):14.3f}{error:16.3f}  {about['unit']}")
    if (fit / "report.html").exists():
        print(f"\nOpen {fit / 'report.html'} to see them.")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
