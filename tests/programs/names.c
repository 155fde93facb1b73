// Order between processes through names that come and go.
#include "peers.h"
#include <dirent.h>
#include <semaphore.h>
#include <sys/stat.h>

static char name[32];
static int file;

// Each hand-over has a name of its own, so that no other can lend it order.
static void choose_name(void)
{
    static int count;
    sprintf(name, "unrace-test-%d-%d", getpid(), count++);
}

static void create(void) { CHECK(!close(open(name, O_CREAT | O_WRONLY, 0600))); }
static void create_alone(void) { CHECK(!close(open(name, O_CREAT | O_EXCL, 0600))); }
static void create_stream(void) { CHECK(!fclose(fopen(name, "w"))); }
static void make_folder(void) { CHECK(!mkdir(name, 0700)); }
static void rename_into_place(void) { CHECK(!close(creat("draft", 0600)) && !rename("draft", name)); }
static void link_into_place(void) { CHECK(!link("program", name)); }
static void remove_name(void) { CHECK(!remove(name)); }
static void create_memory(void) { CHECK(!close(shm_open(name, O_CREAT | O_RDWR, 0600))); }
static void create_semaphore(void) { CHECK(sem_open(name, O_CREAT, 0600, 0)); }

static void find_by_open(void) { CHECK(!close(open(name, O_RDONLY))); }
static void find_by_stream(void) { CHECK(!fclose(fopen(name, "r"))); }
static void find_by_access(void) { CHECK(!access(name, F_OK)); }
static void find_by_status(void) { CHECK(!stat(name, &(struct stat){0})); }
static void find_taken(void) { CHECK(mkdir(name, 0700) && errno == EEXIST); }
static void find_gone(void) { CHECK(access(name, F_OK) && errno == ENOENT); }
static void find_memory(void) { CHECK(!close(shm_open(name, O_RDWR, 0)) && !shm_unlink(name)); }
static void find_semaphore(void) { CHECK(sem_open(name, 0) && !sem_unlink(name)); }

static void find_in_folder(void)
{
    DIR *folder = opendir(".");
    while (strcmp(readdir(folder)->d_name, name))
        ;
    closedir(folder);
}

static void flag(Task *before, Task *change, Task *find)
{
    choose_name();
    before();
    hand_over(change, find);
    remove(name);
}

// report: /count = 11
RACE(names_as_flags, "note")
{
    flag(do_nothing, create, find_by_access);
    flag(do_nothing, create_stream, find_by_status);
    flag(do_nothing, create_alone, find_in_folder);
    flag(do_nothing, rename_into_place, find_by_open);
    flag(do_nothing, link_into_place, find_by_stream);
    flag(do_nothing, make_folder, find_taken);
    flag(create, remove_name, find_gone);
    flag(create, remove_name, create_alone);
    flag(make_folder, remove_name, make_folder);
    flag(do_nothing, create_memory, find_memory);
    flag(do_nothing, create_semaphore, find_semaphore);
}

static void find_either(void) { CHECK(!access(fixed ? name : "program", F_OK)); }

RACE(another_name, "note") { choose_name(), after_end_of(create, find_either), remove_name(); }

RACE(opening_what_exists_changes_nothing, "note")
{
    choose_name();
    fixed ? (void)0 : create();
    after_end_of(create, create);
    remove_name();
}

static void grow(void) { CHECK(!ftruncate(file, PAGE)); }

static void find_grown(void)
{
    struct stat status;
    CHECK(!fstat(file, &status) && status.st_size == PAGE);
}

RACE(size_as_a_flag, "note") { file = new_file(0), hand_over(grow, find_grown); }

static void open_for_writing(void) { CHECK(open(name, O_WRONLY) >= 0); }
static void open_for_reading(void) { CHECK(open(name, O_RDONLY) >= 0); }

RACE(opening_a_fifo, "note")
{
    choose_name();
    CHECK(!mkfifo(name, 0600));
    meet(open_for_writing, open_for_reading);
    remove_name();
}

PEER(write_only) { put_up_lasting_board(), write_note(), reach_step(1), await_step(2); }

RACE(name_made_by_a_shell, "note")
{
    char command[96];
    put_up_lasting_board();
    choose_name();
    sprintf(command, "./program write_only; : > %s", name);
    FILE *shell = popen(command, "w");
    await_step(1);
    fixed ? (void)0 : read_note();
    reach_step(2);
    while (access(name, F_OK))
        sched_yield();
    fixed ? read_note() : (void)0;
    pclose(shell);
    remove_name();
}

static void produce_and_create(void) { produce(), create(); }
static void find_and_consume(void) { find_by_access(), consume(); }

RACE(threads_on_their_own_are_not_ordered, "message")
{
    choose_name();
    unless_joined(produce_and_create, find_and_consume);
    remove_name();
}

CORRECT(bad_paths_are_the_programs_errors)
{
    char *volatile nowhere = (char *)8;
    put_up_board();
    CHECK(open(nowhere, O_CREAT, 0600) < 0 && errno == EFAULT);
    CHECK(rename(nowhere, "") && mkdir("", 0700) && errno == ENOENT);
}
