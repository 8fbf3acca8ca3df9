/* For each pair of arguments: loads a library, runs it on a file, prints where it lay, unloads it.
   Then it waits for its input to end. */
#include <dlfcn.h>
#include <stdio.h>

int main(int count, char **arguments) {
    for (int next = 1; next + 1 < count; next += 2) {
        void *library = dlopen(arguments[next], RTLD_NOW);
        if (!library) return 1;
        int (*run)(const char *) = dlsym(library, "run");
        run(arguments[next + 1]);
        printf("%p\n", (void *)run);
        dlclose(library);
    }
    while (getchar() != EOF) {}
}
