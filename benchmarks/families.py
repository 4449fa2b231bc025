"""The families of matrices, which live with the tests. Each takes a generator and a size."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from support.matrices import built, cancelling, decaying, everyday, gallery, sides

EVERYDAY = everyday.FAMILIES
SIDES = sides.SIDES
# By the names of their modules, and their own.
HARD = {
    (module.__name__.rpartition(".")[2], name): make
    for module in (gallery, built, decaying, cancelling)
    for name, make in module.FAMILIES.items()
}
