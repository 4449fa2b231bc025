# Lets the other kernels cimport the method, which lives at the top of the tree.

include "householder_core.pyx"
