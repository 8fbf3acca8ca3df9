/* Reads the file `data` once for each line of input, and prints `pass` after each.
 * The programs in the other languages do the same. */
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

static char block[65536];

static inline __attribute__((always_inline)) long read_block(int file, long offset) {
    return pread(file, block, sizeof block, offset); /* the line that reads */
}

static __attribute__((noipa)) void scan_file(int file) {
    /* Bytes that exist only on the stack: 32 of each letter in turn. */
    volatile char secret[256];
    for (unsigned index = 0; index < sizeof secret; index++) secret[index] = 'Q' + index / 32;
    for (long offset = 0; read_block(file, offset) > 0; offset += sizeof block) {}
}

int main(void) {
    int file = open("data", O_RDONLY);
    if (file < 0) return 1;
    while (getchar() == '\n') {
        scan_file(file);
        puts("pass");
        fflush(stdout);
    }
}
