# The name by which the driver binds to the build that this package has chosen.

include "batched/door.pxd"
