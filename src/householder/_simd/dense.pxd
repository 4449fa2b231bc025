# The name by which the driver binds to the build that this package has chosen.

include "dense/door.pxd"
