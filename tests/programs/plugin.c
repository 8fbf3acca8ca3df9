/* Built once for each NAME. The builds have the same code at the same offsets. */
#include <fcntl.h>
#include <unistd.h>

static char block[65536];

static __attribute__((noipa)) void NAME(const char *path) {
    int file = open(path, O_RDONLY);
    while (read(file, block, sizeof block) > 0) {}
    close(file);
}

int run(const char *path) {
    for (volatile int pass = 0; pass < 4; pass++) NAME(path);
    return 0;
}
