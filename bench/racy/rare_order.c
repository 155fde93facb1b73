// A rare bug. The reporter reads `version` with no lock. The loader usually writes it long before,
// and the lock round the log then orders the two by luck. They race only if the loader is late.
#include "racy.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
volatile unsigned version, log_lines;

APART void log_line(void)
{
    pthread_mutex_lock(&lock);
    log_lines++;
    pthread_mutex_unlock(&lock);
}

static void load(void)
{
    version = work(2);
    log_line();
}

static void report(void)
{
    work(300);
    log_line();
    work(version & 1);
}

int main(void)
{
    return together(load, report);
}
