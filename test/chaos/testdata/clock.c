// Preloaded into `postgres -D DIR`, this steps the server's clock as DIR/clock says. Commit times then step too,
// which no SQL can make them do.
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

// Between two true times the clock is wrong by an amount. All are microseconds.
static volatile struct step { int64_t from, to, by; } *step;

__attribute__((constructor)) static void map_step(int argc, char **argv) {
    char path[4096];
    snprintf(path, sizeof path, "%s/clock", argv[argc - 1]);
    int file = open(path, O_RDWR | O_CREAT, 0600);
    if (file < 0) return;
    if (ftruncate(file, sizeof *step) == 0) {
        void *mapped = mmap(NULL, sizeof *step, PROT_READ, MAP_SHARED, file, 0);
        if (mapped != MAP_FAILED) step = mapped;
    }
    close(file);
}

int gettimeofday(struct timeval *restrict out, void *restrict zone) {
    struct timespec exact;
    clock_gettime(CLOCK_REALTIME, &exact);
    int64_t now = exact.tv_sec * INT64_C(1000000) + exact.tv_nsec / 1000;
    if (step && step->from <= now && now <= step->to) now += step->by;
    out->tv_sec = now / 1000000;
    out->tv_usec = now % 1000000;
    return 0;
}
