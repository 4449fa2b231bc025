// A C extension that calls householder without the GIL.
#include <householder.h>

// call(name, type, n, k, a, b, x), with the arrays as addresses
static PyObject* call(PyObject* module, PyObject* arguments) {
    const char* name;
    int type, status;
    Py_ssize_t n, k, a, b, x;
    if (!PyArg_ParseTuple(arguments, "sinnnnn", &name, &type, &n, &k, &a, &b, &x)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    status = *name == 's'   ? householder_solve(type, n, k, (void*)a, (void*)b, (void*)x)
             : *name == 'i' ? householder_inv(type, n, (void*)a, (void*)x)
                            : householder_det(type, n, (void*)a, (void*)x);
    Py_END_ALLOW_THREADS
    return PyLong_FromLong(status);
}

static PyMethodDef methods[] = {{"call", call, METH_VARARGS}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "caller", NULL, 0, methods};

PyMODINIT_FUNC PyInit_caller(void) {
    PyObject* module = householder_import() ? NULL : PyModule_Create(&definition);
#ifdef Py_GIL_DISABLED
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
