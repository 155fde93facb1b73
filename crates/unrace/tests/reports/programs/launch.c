// Takes the steps that its arguments name, in order.
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile long *counter;

static void orphan(void)
{
    if (fork())
        _exit(0);
    while (getppid() != 1)
        usleep(1000);
}

static void show(void)
{
    for (char **variable = environ; *variable; variable++)
        puts(*variable);
    for (int descriptor = 3; descriptor < 1024; descriptor++)
        if (fcntl(descriptor, F_GETFD) >= 0)
            printf("descriptor %d\n", descriptor);
}

static void map(const char *path, int access)
{
    counter = mmap(0, 4096, access, MAP_SHARED, open(path, O_RDWR | O_CLOEXEC), 0);
    if (counter == MAP_FAILED)
        abort();
}

// An id of -1 makes a new segment, which goes with its last user.
static void attach(int id)
{
    int is_new = id < 0;
    id = is_new ? shmget(IPC_PRIVATE, 4096, 0600) : id;
    if (shmat(id, 0, 0) == (void *)-1 || (is_new && shmctl(id, IPC_RMID, 0)))
        abort();
    printf("%d\n", id);
}

static void hang(void)
{
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&lock);
    pthread_mutex_lock(&lock);
}

// The child waits for a lock whose holder waits for the child.
static void tangle(void)
{
    pthread_mutex_t *lock = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(lock, &attributes);
    pthread_mutex_lock(lock);
    pid_t child = fork();
    if (!child)
        pthread_mutex_lock(lock);
    waitpid(child, 0, 0);
}

int main(int count, char **words)
{
    char byte;
    setbuf(stdout, 0);
    for (char **word = words + 1; word < words + count; word++) {
#define STEP(name) if (!strcmp(*word, name))
        STEP("orphan") orphan();
        else STEP("setsid") setsid();
        else STEP("clear") clearenv();
        else STEP("close") closefrom(3);
        else STEP("show") show();
        else STEP("say") printf("%d\n", getpid());
        else STEP("read") while (read(0, &byte, 1) == 1 && byte != '\n');
        else STEP("mute") closefrom(1);
        else STEP("map") map(*++word, PROT_READ | PROT_WRITE);
        else STEP("view") map(*++word, PROT_READ);
        else STEP("attach") attach(atoi(*++word));
        else STEP("child") { if (!fork()) _exit(0); wait(0); }
        else STEP("sleeper") { if (!fork()) for (;;) pause(); }
        else STEP("hang") hang();
        else STEP("count") ++*counter;
        else STEP("racer") { if (!fork()) return ++*counter, 0; }
        else STEP("system") { if (system(*++word) < 0) abort(); }
        else STEP("tangle") tangle();
        else STEP("exec") execv(word[1], word + 1), abort();
        else abort();
    }
}
