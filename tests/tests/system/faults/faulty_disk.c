/* A disk that fails on demand, for a process that has this library in LD_PRELOAD.
 *
 * The control file is the process's last argument plus ".fault". It has two bytes: the errno to
 * fail with, or 0 for SIGKILL, and how many calls to let through first. Each call that would
 * change the disk appends a byte, so the file's size counts them. With no file, nothing fails.
 * With the errno's top bit set, only one call fails. With HANGS, calls wait until the file is gone.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { HANGS = 0x7f };

static char control[4096];

__attribute__((constructor)) static void find_control(int argc, char **argv) {
    snprintf(control, sizeof control, "%s.fault", argv[argc - 1]);
}

static int fails(void) {
    unsigned char plan[2];
    int fd = open(control, O_RDWR | O_APPEND | O_CLOEXEC);
    if (fd < 0) return 0;
    int counted = read(fd, plan, 2) == 2 && syscall(SYS_write, fd, "", 1) == 1;
    off_t due = counted ? lseek(fd, 0, SEEK_CUR) - 2 - plan[1] : 0;
    close(fd);
    if (due < 1 || (due > 1 && plan[0] & 0x80)) return 0;
    if (plan[0] == 0) raise(SIGKILL);
    if (plan[0] == HANGS) {
        while (access(control, F_OK) == 0) usleep(10000);
        return 0;
    }
    /* A real disk takes time to fail, in which other threads begin to wait for it. */
    usleep(10000);
    errno = plan[0] & 0x7f;
    return 1;
}

static int is_data(int fd) {
    struct stat file;
    return fd > STDERR_FILENO && fstat(fd, &file) == 0 && S_ISREG(file.st_mode);
}

#define WRAP(type, name, when, parameters, arguments)                        \
    type name parameters {                                                   \
        if ((when) && fails()) return -1;                                    \
        return ((type(*) parameters)dlsym(RTLD_NEXT, #name))arguments;       \
    }

WRAP(ssize_t, write, is_data(fd), (int fd, const void *data, size_t len), (fd, data, len))
WRAP(ssize_t, pwrite64, 1, (int fd, const void *data, size_t len, off64_t at), (fd, data, len, at))
WRAP(int, ftruncate64, 1, (int fd, off64_t len), (fd, len))
WRAP(int, fsync, 1, (int fd), (fd))
WRAP(int, fdatasync, 1, (int fd), (fd))
WRAP(int, sync_file_range, 1, (int fd, off64_t at, off64_t len, unsigned how), (fd, at, len, how))
WRAP(int, mkdir, 1, (const char *path, mode_t mode), (path, mode))
WRAP(int, rename, 1, (const char *from, const char *to), (from, to))
WRAP(int, renameat, 1, (int a, const char *from, int b, const char *to), (a, from, b, to))
WRAP(int, unlink, 1, (const char *path), (path))
WRAP(int, unlinkat, 1, (int folder, const char *path, int how), (folder, path, how))
