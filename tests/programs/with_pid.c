/* Runs a command as the process with the given ID, which must be free. */
#include <linux/sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int count, char **arguments) {
    if (count < 3) return 2;
    pid_t wanted = atoi(arguments[1]);
    struct clone_args how = {.exit_signal = SIGCHLD, .set_tid = (size_t)&wanted, .set_tid_size = 1};
    long child = syscall(SYS_clone3, &how, sizeof how);
    if (child == 0) execvp(arguments[2], arguments + 2);
    if (child <= 0) return perror("with_pid"), 1;
    int status;
    return wait(&status) != wanted || status != 0;
}
