// Each mode makes one unusual call. It exits with 1 if that does not go as it would with no recorder.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/inotify.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

int main(int argc, char **argv) {
  const char *mode = argv[1];
  int watch = strcmp(mode, "inotify") ? -1 : inotify_init1(IN_NONBLOCK);
  int fd = open("f", O_RDWR);
  inotify_add_watch(watch, "f", IN_CLOSE_WRITE);
  if (pwrite(fd, "new", 3, 0) != 3) return 1;

  if (!strcmp(mode, "msync-read-only") || !strcmp(mode, "msync-read-write")) {
    int mapped = strcmp(mode, "msync-read-only") ? fd : open("f", O_RDONLY);
    if (msync(mmap(0, 4, PROT_READ, MAP_SHARED, mapped, 0), 4, MS_SYNC)) return 1;
    return puts("saved") < 0;
  }
  if (!strcmp(mode, "vmsplice-first") && vmsplice(1, &(struct iovec){"saved\n", 6}, 1, 0) != 6) return 1;
  fsync(fd);
  if (!strcmp(mode, "vmsplice-last")) return vmsplice(1, &(struct iovec){"saved\n", 6}, 1, 0) != 6;
  if (!strcmp(mode, "inotify")) return read(watch, (char[256]){0}, 256) > 0;
  if (!strcmp(mode, "msync-flags")) {
    void *map = mmap(0, 4, PROT_WRITE, MAP_SHARED, fd, 0);
    return msync(map, 4, MS_SYNC | MS_ASYNC) == 0 || errno != EINVAL;
  }
  if (!strcmp(mode, "sigchld")) {
    if (!fork()) return usleep(50000);
    return epoll_wait(epoll_create1(0), &(struct epoll_event){0}, 1, 200) != 0;
  }
}
