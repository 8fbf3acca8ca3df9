/* Like reader.c, below a buffer on the stack of which one whole page is not in memory. */
#include <alloca.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { PAGE = 4096 };
static char block[PAGE];

/* Returns 0 if the buffer covers no whole page where it lies. */
static __attribute__((noipa)) int scan_file(int file) {
    char idle[6000];
    uintptr_t page = ((uintptr_t)idle + PAGE - 1) / PAGE * PAGE;
    if (page + PAGE > (uintptr_t)idle + sizeof idle) return 0;
    if (madvise((void *)page, PAGE, MADV_DONTNEED) != 0) exit(1);
    while (getchar() == '\n') {
        for (long offset = 0; pread(file, block, PAGE, offset) > 0; offset += PAGE) {}
        puts("pass");
        fflush(stdout);
    }
    return 1;
}

int main(void) {
    int file = open("data", O_RDONLY);
    if (file < 0) return 1;
    while (!scan_file(file)) *(volatile char *)alloca(256) = 0;
}
