// Runs a script in a second interpreter, as mod_wsgi does.
#include <Python.h>

int main(int count, char **arguments) {
    Py_Initialize();
    Py_NewInterpreter();
    PySys_SetObject("argv", Py_BuildValue("[ss]", arguments[1], arguments[count - 1]));
    return PyRun_SimpleFile(fopen(arguments[1], "r"), arguments[1]);
}
