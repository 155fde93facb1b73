// A check and an update in one thread, and an update in another. Each update is whole.
#include <pthread.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int members[64], size = 64;

__attribute__((noinline)) int contains(int *set, int item)
{
    pthread_mutex_lock(&lock);
    int found = set[item] + size > 0;
    pthread_mutex_unlock(&lock);
    return found;
}

__attribute__((noinline)) void age(int *set, int count)
{
    pthread_mutex_lock(&lock);
    for (int item = 0; item < count; item++)
        set[item]++;
    size--;
    pthread_mutex_unlock(&lock);
}

static void *check_then_act(void *set)
{
    if (contains(set, (long)set % 4 + 5))
        age(set, (long)set % 4 + 64);
    return 0;
}

int main(int count, char **arguments)
{
    pthread_t thread;
    pthread_create(&thread, 0, check_then_act, members);
    age(members, 63 + count);
    pthread_join(thread, 0);
}
