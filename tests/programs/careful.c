// Maps a file, and checks until SIGTERM that nothing disturbs its threads.
//
//   careful FILE THREADS fault|spin|sleep|poll|recv|write [allow-madvise|forbid-madvise]
//
// Threads that fault or spin do so under a storm of numbered signals. The others expect none.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(holds) do { if (!(holds)) { fprintf(stderr, "failed: %s\n", #holds); _exit(1); } } while (0)
enum { MAX_THREADS = 64, PAGE = 4096 };

// Shared with the process that sends the signals.
static struct { _Atomic int tids[MAX_THREADS], sent[MAX_THREADS], got[MAX_THREADS], ending, quiet; } *board;
static __thread long self;
static const char *mode;
static char *data;
static size_t size;
static int file, sockets[2];
static _Atomic int interruptions;

static void count_signal(int number, siginfo_t *info, void *context) {
    (void)number, (void)context;
    CHECK(info->si_code == SI_QUEUE && info->si_value.sival_int == board->got[self]++);
}

static void end(int number) { (void)number, board->ending = 1; }

static void storm(int target, int threads) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    for (int next = 0; !board->ending; next = (next + 1) % threads, usleep(20)) {
        if (!board->tids[next] || board->sent[next] - board->got[next] > 8) continue;
        siginfo_t info = {.si_code = SI_QUEUE, .si_value.sival_int = board->sent[next]};
        if (syscall(SYS_rt_tgsigqueueinfo, target, board->tids[next], SIGRTMIN, &info) == 0) board->sent[next]++;
    }
    board->quiet = 1;
    _exit(0);
}

// Reads a byte and spins, with `seed` in the red zone and in general and vector registers, and the
// carry flag set. Returns zero if all are as they were.
static uint64_t __attribute__((noinline)) touch(const char *byte, uint64_t seed, uint64_t spins) {
    uint64_t changed;
    __asm__ volatile(
        "mov %[seed], -120(%%rsp)\n mov %[seed], %%rdi\n mov %[seed], %%rsi\n mov %[seed], %%rdx\n"
        "mov %[seed], %%rax\n mov %[seed], %%r11\n"
        "vmovq %[seed], %%xmm9\n vinsertf128 $1, %%xmm9, %%ymm9, %%ymm9\n stc\n"
        "movzbq (%[byte]), %[changed]\n 1: dec %%rcx\n jnz 1b\n"
        "mov $0, %[changed]\n setnc %b[changed]\n vextractf128 $1, %%ymm9, %%xmm9\n vmovq %%xmm9, %%rcx\n"
        ".irp place, -120(%%rsp), %%rdi, %%rsi, %%rdx, %%rax, %%r11, %%rcx\n"
        "xor %[seed], \\place\n or \\place, %[changed]\n .endr\n vzeroupper"
        : [changed] "=&r"(changed), "+c"(spins)
        : [byte] "r"(byte), [seed] "r"(seed)
        : "rax", "rdx", "rsi", "rdi", "r11", "xmm9", "cc", "memory");
    return changed;
}

static void step(unsigned *random, int poller) {
    if (!strcmp(mode, "sleep")) {
        int result = nanosleep(&(struct timespec){0, 5000000}, NULL);
        CHECK(result == 0 || board->ending);
    } else if (!strcmp(mode, "poll")) {
        struct epoll_event event;
        int result = epoll_wait(poller, &event, 1, 50);
        CHECK(result == 0 || errno == EINTR);
        interruptions += result != 0 && !board->ending;
    } else if (!strcmp(mode, "recv")) {
        CHECK(recv(sockets[0], &(char){0}, 1, 0) < 0 && board->ending);
    } else if (!strcmp(mode, "write")) {
        // Nothing reads it, so it is half done until the end.
        CHECK(write(sockets[0], data, size) > 0 && board->ending);
    } else if (!strcmp(mode, "spin")) {
        CHECK(touch(data, rand_r(random), 1000000) == 0);
    } else {
        CHECK(touch(data + rand_r(random) % (size / PAGE) * PAGE, rand_r(random), 100) == 0);
        if (rand_r(random) % 16 == 0) {
            madvise(data, size, MADV_DONTNEED);
            posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED);
        }
    }
}

static void *work(void *number) {
    self = (long)number;
    stack_t spare = {.ss_sp = malloc(1 << 16), .ss_size = 1 << 16}, found;
    sigset_t blocked;
    sigemptyset(&blocked), sigaddset(&blocked, SIGUSR2);
    CHECK(sigaltstack(&spare, NULL) == 0 && pthread_sigmask(SIG_SETMASK, &blocked, NULL) == 0);
    int poller = epoll_create1(0);
    board->tids[self] = gettid();
    for (unsigned random = self; !board->ending;) step(&random, poller);
    while (!board->quiet || board->got[self] < board->sent[self]) usleep(1000);
    CHECK(sigaltstack(NULL, &found) == 0 && found.ss_sp == spare.ss_sp && found.ss_flags == 0);
    CHECK(pthread_sigmask(SIG_SETMASK, NULL, &blocked) == 0);
    CHECK(sigismember(&blocked, SIGUSR2) && !sigismember(&blocked, SIGUSR1));
    return NULL;
}

static void kill_on(int call) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, filter}) == 0);
}

int main(int count, char **arguments) {
    CHECK(count >= 4 && (file = open(arguments[1], O_RDONLY)) >= 0);
    int threads = atoi(arguments[2]), target = getpid();
    mode = arguments[3];
    board = mmap(NULL, sizeof *board, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    sigaction(SIGRTMIN, &(struct sigaction){.sa_sigaction = count_signal, .sa_flags = SA_SIGINFO}, NULL);
    signal(SIGTERM, end);
    // With a timeout, a call on a socket fails with EINTR after a stop.
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    CHECK(setsockopt(sockets[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){3600, 0}, sizeof(struct timeval)) == 0);
    board->quiet = strcmp(mode, "fault") && strcmp(mode, "spin");
    if (!board->quiet && fork() == 0) storm(target, threads);
    size = lseek(file, 0, SEEK_END);
    CHECK((data = mmap(NULL, size, PROT_READ, MAP_SHARED, file, 0)) != MAP_FAILED);
    if (count > 4) kill_on(strcmp(arguments[4], "forbid-madvise") ? SYS_reboot : SYS_madvise);
    pthread_t others[MAX_THREADS];
    for (long number = 1; number < threads; number++) pthread_create(&others[number], NULL, work, (void *)number);
    puts("ready"), fflush(stdout);
    work(0);
    for (int number = 1; number < threads; number++) pthread_join(others[number], NULL);
    wait(NULL);
    printf("%d interruptions\n", interruptions);
}
