/* `recorder TRACE ROOT PROGRAM ARGUMENT...` becomes PROGRAM, and appends to TRACE all that it does
 * to the files under ROOT. It watches system calls, since Rust makes some without the C library.
 *
 * A record is a line of five fields between tabs: kind, path, second path, number and length. So
 * many bytes of data follow it. A call is recorded before its thread goes on, so whatever it
 * causes stands later in the trace, also in another process. A sync is recorded as it begins too.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

enum kind { OPEN, MKDIR, REMOVE, RENAME, WRITE, WRITE_AT, RESIZE, SYNC };

/* With `at`, a folder's descriptor comes before each path among the arguments. */
static const struct watched { long number; enum kind kind; int at; } WATCHED[] = {
#ifdef SYS_open
    {SYS_open, OPEN, 0}, {SYS_mkdir, MKDIR, 0}, {SYS_rename, RENAME, 0},
    {SYS_unlink, REMOVE, 0}, {SYS_rmdir, REMOVE, 0},
#endif
    {SYS_openat, OPEN, 1}, {SYS_mkdirat, MKDIR, 1}, {SYS_unlinkat, REMOVE, 1},
    {SYS_renameat, RENAME, 1}, {SYS_renameat2, RENAME, 1},
    {SYS_write, WRITE, 0}, {SYS_writev, WRITE, 0}, {SYS_pwrite64, WRITE_AT, 0},
    {SYS_ftruncate, RESIZE, 0}, {SYS_fsync, SYNC, 0}, {SYS_fdatasync, SYNC, 0},
};
enum { WATCHED_COUNT = sizeof WATCHED / sizeof *WATCHED, MOST_CALLS = 512 };

/* The calls under way. A free place has thread 0. */
static struct call {
    pid_t thread;
    struct watched is;
    uint64_t arguments[6];
    char path[PATH_MAX], second[PATH_MAX];
} calls[MOST_CALLS];

static const char *root;
static int trace;

static void need(int holds, const char *what) {
    if (holds) return;
    perror(what);
    exit(125);
}

static void record(const char *kind, const struct call *call, uint64_t number, void *data, size_t len) {
    char line[3 * PATH_MAX];
    size_t used = sprintf(line, "%s\t%s\t%s\t%lu\t%zu\n", kind, call->path, call->second, number, len);
    struct iovec parts[] = {{line, used}, {data, len}};
    need(writev(trace, parts, 2) == (ssize_t)(used + len), "recorder: trace");
}

static const char *proc(pid_t thread, const char *what, int fd) {
    static char path[64];
    sprintf(path, fd == AT_FDCWD ? "/proc/%d/cwd" : "/proc/%d/%s/%d", thread, what, fd);
    return path;
}

static void descriptor_path(pid_t thread, int fd, char *path) {
    ssize_t len = readlink(proc(thread, "fd", fd), path, PATH_MAX - 1);
    path[len < 0 ? 0 : len] = 0;
}

/* The absolute form of a call's first (0) or second (1) path. */
static void named_path(const struct call *call, int which, char *path) {
    const uint64_t *arguments = call->arguments + which * (1 + call->is.at);
    char name[PATH_MAX] = "";
    struct iovec here = {name, PATH_MAX - 1}, there = {(void *)arguments[call->is.at], PATH_MAX - 1};
    process_vm_readv(call->thread, &here, 1, &there, 1, 0);
    *path = 0;
    if (*name != '/') descriptor_path(call->thread, call->is.at ? (int)arguments[0] : AT_FDCWD, path);
    snprintf(path + strlen(path), PATH_MAX - strlen(path), *name == '/' ? "%s" : "/%s", name);
}

/* Whether the call's result is wanted. */
static int begin(struct call *call) {
    enum kind kind = call->is.kind;
    *call->second = 0;
    if (kind == OPEN && !(call->arguments[1 + call->is.at] & (O_CREAT | O_TRUNC))) return 0;
    if (kind >= WRITE && call->arguments[0] <= STDERR_FILENO) return 0;
    if (kind >= WRITE) descriptor_path(call->thread, call->arguments[0], call->path);
    else named_path(call, 0, call->path);
    if (kind == RENAME) named_path(call, 1, call->second);
    if (strncmp(call->path, root, strlen(root)) || strstr(call->path, " (deleted)")) return 0;
    if (kind == SYNC) record("syncing", call, call->thread, NULL, 0);
    return 1;
}

/* Records what the call's file now has at `offset`, as far as it reaches. */
static void record_bytes(const struct call *call, uint64_t offset, size_t len) {
    int file = open(proc(call->thread, "fd", call->arguments[0]), O_RDONLY);
    off_t end = lseek(file, 0, SEEK_END);
    need(end >= 0, "recorder: file");
    size_t left = (uint64_t)end > offset ? end - offset : 0;
    if (len > left) len = left;
    void *data = malloc(len + 1);
    ssize_t found = pread(file, data, len, offset);
    need(found >= 0, "recorder: data");
    if (found) record("write", call, offset, data, found);
    close(file);
    free(data);
}

/* Reads the bytes back from the file, which serves every form of write alike. */
static void record_write(const struct call *call, size_t len) {
    uint64_t offset = call->arguments[3];
    if (call->is.kind == WRITE) {
        FILE *info = fopen(proc(call->thread, "fdinfo", call->arguments[0]), "r");
        need(info && fscanf(info, "pos: %lu", &offset) == 1 && !fclose(info), "recorder: offset");
        offset -= len;
    }
    record_bytes(call, offset, len);
}

/* As sled starts, one thread blanks a free segment while another cuts it off. Their calls may be
 * seen in either order, so after each the file itself says what lies past the cut. */
static void record_resize(const struct call *call) {
    record("resize", call, call->arguments[1], NULL, 0);
    record_bytes(call, call->arguments[1], SIZE_MAX);
}

static void succeeded(const struct call *call, size_t result) {
    switch (call->is.kind) {
    case OPEN:
        record("create", call, 0, NULL, 0);
        if (call->arguments[1 + call->is.at] & O_TRUNC) record("resize", call, 0, NULL, 0);
        break;
    case MKDIR: record("mkdir", call, 0, NULL, 0); break;
    case REMOVE: record("remove", call, 0, NULL, 0); break;
    case RENAME: record("rename", call, 0, NULL, 0); break;
    case RESIZE: record_resize(call); break;
    case SYNC: record("synced", call, call->thread, NULL, 0); break;
    case WRITE: case WRITE_AT: record_write(call, result); break;
    }
}

static struct call *call_of(pid_t thread) {
    struct call *call = calls;
    while (call->thread != thread) need(++call < calls + MOST_CALLS, "recorder: too many threads");
    return call;
}

/* Handles a thread that has stopped in a call. Returns whether it is to stop at its end too. */
static int stopped(pid_t thread) {
    struct __ptrace_syscall_info info;
    if (ptrace(PTRACE_GET_SYSCALL_INFO, thread, sizeof info, &info) < 0) return 0;
    if (info.op == PTRACE_SYSCALL_INFO_SECCOMP) {
        struct call *call = call_of(0);
        call->thread = thread;
        call->is = WATCHED[info.seccomp.ret_data];
        memcpy(call->arguments, info.seccomp.args, sizeof call->arguments);
        if (!begin(call)) call->thread = 0;
        return call->thread != 0;
    }
    if (info.op == PTRACE_SYSCALL_INFO_EXIT) {
        struct call *call = call_of(thread);
        if (!info.exit.is_error) succeeded(call, info.exit.rval);
        call->thread = 0;
    }
    return 0;
}

static void follow(void) {
    int status;
    for (pid_t thread; (thread = waitpid(-1, &status, __WALL)) > 0;) {
        if (!WIFSTOPPED(status)) continue;
        int event = status >> 16, signal = WSTOPSIG(status);
        int in_call = event == PTRACE_EVENT_SECCOMP || signal == (SIGTRAP | 0x80);
        int how = in_call && stopped(thread) ? PTRACE_SYSCALL : PTRACE_CONT;
        ptrace(how, thread, 0, in_call || event ? 0 : signal);
    }
}

/* From now on this process stops in the watched calls, and runs all others at full speed. */
static void stop_in_watched_calls(void) {
    struct sock_filter code[2 * WATCHED_COUNT + 2], *next = code;
    *next++ = (struct sock_filter)BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr));
    for (int place = 0; place < WATCHED_COUNT; place++) {
        *next++ = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, WATCHED[place].number, 0, 1);
        *next++ = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRACE | place);
    }
    *next++ = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    struct sock_fprog program = {next - code, code};
    need(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), "recorder: prctl");
    need(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program), "recorder: seccomp");
}

/* The child records its parent, so that whoever started this can signal the program itself. */
int main(int argc, char **argv) {
    int attached[2];
    char byte = 0;
    pid_t program = getpid();
    need(argc > 3 && !pipe2(attached, O_CLOEXEC), "recorder: arguments");
    /* Some systems let only a parent trace, unless told otherwise. The others refuse this call. */
    prctl(PR_SET_PTRACER, program);
    if (fork() == 0) {
        root = argv[2];
        trace = open(argv[1], O_WRONLY | O_APPEND);
        close(STDIN_FILENO);
        close(STDOUT_FILENO);
        long options = PTRACE_O_TRACESECCOMP | PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACECLONE | PTRACE_O_EXITKILL;
        need(trace >= 0 && !ptrace(PTRACE_SEIZE, program, 0, options), "recorder: ptrace");
        need(write(attached[1], &byte, 1) == 1, "recorder: pipe");
        follow();
        return 0;
    }
    close(attached[1]);
    need(read(attached[0], &byte, 1) == 1, "recorder: no tracer");
    stop_in_watched_calls();
    execvp(argv[3], argv + 3);
    need(0, argv[3]);
}
