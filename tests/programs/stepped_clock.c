// Preloaded, it makes the monotonic clock show one millisecond for each byte of the file `clock`.
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    struct stat file;
    if (clock != CLOCK_MONOTONIC || stat("clock", &file) != 0)
        return syscall(SYS_clock_gettime, clock, time);
    *time = (struct timespec){file.st_size / 1000, file.st_size % 1000 * 1000000};
    return 0;
}
