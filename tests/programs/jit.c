/* As reader.c, through generated code at address 0x10000000. Build it with frame pointers. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static char block[65536];

static void scan_file(void) {
    int file = open("data", O_RDONLY);
    while (read(file, block, sizeof block) > 0) {}
    close(file);
}

int main(void) {
    /* push rbp; mov rbp, rsp; call rdi; pop rbp; ret */
    const unsigned char code[] = {0x55, 0x48, 0x89, 0xe5, 0xff, 0xd7, 0x5d, 0xc3};
    void *page = mmap((void *)0x10000000, 4096, PROT_READ | PROT_WRITE | PROT_EXEC,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    if (page == MAP_FAILED) return 1;
    void (*generated)(void (*)(void)) = memcpy(page, code, sizeof code);
    while (getchar() == '\n') {
        generated(scan_file);
        puts("pass");
        fflush(stdout);
    }
}
