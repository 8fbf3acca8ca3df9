/* Reads the file argv[1], argv[2] times over, as records: a short header, then a long body.
   Both reads are made at one program counter and stack pointer. */
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

enum { HEADER = 16, BODY = 16 * 4096 };

static char buffer[BODY];

__attribute__((noipa)) static int header(int file, off_t offset) {
    return pread(file, buffer, HEADER, offset) > 0;
}

__attribute__((noipa)) static int body(int file, off_t offset) {
    return pread(file, buffer, BODY, offset) > 0;
}

int main(int count, char **arguments) {
    int file = count > 2 ? open(arguments[1], O_RDONLY) : -1;
    if (file < 0) return 1;
    for (int pass = atoi(arguments[2]); pass > 0; pass--) {
        for (off_t offset = 0; header(file, offset) && body(file, offset + 4096);) {
            offset += 4096 + BODY;
        }
    }
}
