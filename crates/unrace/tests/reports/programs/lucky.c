// The lock orders the two uses of `version`, unless the loader is late by more than a short delay.
#include <pthread.h>
#include <unistd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static volatile int version;

static void *load(void *unused)
{
    version = 1;
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
    return unused;
}

int main(void)
{
    pthread_t loader;
    pthread_create(&loader, NULL, load, NULL);
    usleep(30000);
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
    (void)version;
    return pthread_join(loader, NULL);
}
