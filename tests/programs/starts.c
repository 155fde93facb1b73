// What forks, new programs and waits put in order.
#include "processes.h"
#include <spawn.h>
#include <sys/stat.h>

enum { BOARD_FILE = 9 };

static char *writer[] = {"./program", "act_as_writer", NULL}, *reader[] = {"./program", "act_as_reader", NULL};

static void lend_board(void)
{
    CHECK(dup2(new_file(PAGE), BOARD_FILE) == BOARD_FILE);
    board = map_file(BOARD_FILE, sizeof *board, 0);
}

// Started by itself, as every case is, it has no board and does nothing.
static void act(Task *task, int after)
{
    if (fcntl(BOARD_FILE, F_GETFD) < 0)
        return;
    board = map_file(BOARD_FILE, sizeof *board, 0);
    await_step(after);
    task();
    reach_step(after + 1);
}

CORRECT(act_as_writer) { act(write_note, 0); }
CORRECT(act_as_reader) { act(read_note, 1); }

static pid_t spawn(char **words)
{
    pid_t child;
    CHECK(!posix_spawnp(&child, words[0], NULL, NULL, words, environ));
    return child;
}

static pid_t fork_and_execute(char **words)
{
    pid_t child = fork();
    return child ? child : (_exit(execl(words[0], words[0], words[1], NULL)), 0);
}

static pid_t vfork_and_execute(char **words)
{
    pid_t child = vfork();
    if (!child)
        _exit(execve(words[0], words, (char *[]){NULL}));
    return child;
}

static void write_round(pid_t (*begin)(char **))
{
    lend_board();
    fixed ? write_note() : (void)0;
    pid_t child = begin(reader);
    fixed ? (void)0 : write_note();
    reach_step(1);
    reap(child);
    write_note();
}

// report: /processes/0/command/1 = "act_as_reader"
// report: /processes/1/command/1 = "after_spawn"
// report: /threads/0/created/stack/0/function = "posix_spawnp"
RACE(after_spawn, "note") { write_round(spawn); }
RACE(after_fork_and_exec, "note") { write_round(fork_and_execute); }
RACE(after_vfork_and_exec, "note") { write_round(vfork_and_execute); }

RACE(sibling_that_has_ended, "note")
{
    lend_board();
    pid_t first = spawn(writer);
    char stat[64], state = 0;
    snprintf(stat, sizeof stat, "/proc/%d/stat", first);
    for (FILE *file; !fixed && state != 'Z'; fclose(file))
        CHECK(fscanf(file = fopen(stat, "r"), "%*d %*s %c", &state) == 1);
    fixed ? reap(first) : (void)0;
    reap(spawn(reader));
    fixed ? (void)0 : reap(first);
}

CORRECT(shell_runs_one_after_the_other)
{
    lend_board();
    board->note = 1;
    CHECK(!system("./program act_as_writer; ./program act_as_reader"));
    write_note();
    reach_step(0);
    reap(spawn((char *[]){"sh", "-c", "./program act_as_writer; exec ./program act_as_reader", NULL}));
    write_note();
    reach_step(0);
    CHECK(!pclose(popen("./program act_as_writer; true", "r")));
    read_note();
}

static void write_and_become_reader(void)
{
    together(write_note, (Task *)(void *)sched_yield);
    reach_step(1);
    execvp(reader[0], reader);
}

static void execute_from_a_thread(void) { join(start(write_and_become_reader)); }

CORRECT(program_follows_the_one_that_it_replaces)
{
    lend_board();
    reap(start_child(execute_from_a_thread));
    write_note();
}

static void write_and_stay(void)
{
    write_note();
    reach(1);
    await(2);
}

// The child has a copy of the other thread's private memory, but must not come after that thread.
RACE(other_thread_of_the_parent, "note")
{
    put_up_board();
    pthread_t thread = start(write_and_stay);
    await(1);
    fixed ? reach(2), join(thread) : (void)0;
    reap(start_child(read_note));
    fixed ? (void)0 : (reach(2), join(thread));
}

static void produce_and_stay(void)
{
    produce();
    reach(1);
    await(2);
}

static void consume_with_a_thread(void) { together(consume, consume); }

RACE(waiting_for_a_child_hides_no_private_race, "message")
{
    pthread_t thread = start(produce_and_stay);
    await(1);
    reap(start_child(consume_with_a_thread));
    fixed ? reach(2), join(thread) : (void)0;
    consume();
    fixed ? (void)0 : (reach(2), join(thread));
}

static void write_and_say_so(void)
{
    write_note();
    reach(1);
}

static void leave_it_to_detached_threads(void)
{
    pthread_detach(start(write_and_say_so));
    await(1);
    for (int round = 0; round < 50; round++)
        join(start((Task *)(void *)sched_yield));
}

static void leave_before_the_thread(void)
{
    start(write_note);
    pthread_exit(NULL);
}

CORRECT(end_of_a_process_follows_all_its_threads)
{
    reap(start_child(leave_it_to_detached_threads));
    read_note();
    reap(start_child(leave_before_the_thread));
    read_note();
}

static void nothing(void) {}

RACE(waiting_for_another_child, "note")
{
    pid_t first = start_child(write_note);
    reap(fixed ? first : start_child(nothing));
    write_note();
    fixed ? (void)0 : reap(first);
}

CORRECT(children_are_ignored)
{
    signal(SIGCHLD, SIG_IGN);
    start_child(write_note);
    CHECK(wait(NULL) < 0 && errno == ECHILD);
    read_note();
}

static void read_after_own_children(void)
{
    start_child(fixed ? write_note : nothing);
    await_step(1);
    while (wait(NULL) > 0)
        continue;
    read_note();
}

RACE(running_out_of_children_says_nothing_of_siblings, "note")
{
    pid_t reader = start_child(read_after_own_children);
    reap(start_child(fixed ? nothing : write_note));
    reach_step(1);
    reap(reader);
}

CORRECT(act_as_heir)
{
    if (fcntl(BOARD_FILE, F_GETFD) >= 0)
        CHECK(wait(NULL) < 0), act(read_note, 0);
}

CORRECT(ignored_children_pass_to_the_next_program)
{
    lend_board();
    signal(SIGCHLD, SIG_IGN);
    start_child(write_note);
    execl("./program", "./program", "act_as_heir", NULL);
    CHECK(false);
}

CORRECT(more_zombies_than_are_told_apart)
{
    enum { CHILDREN = 300 };
    pid_t children[CHILDREN] = {start_child(write_note)};
    for (int index = 1; index < CHILDREN; index++)
        children[index] = start_child(nothing);
    reap(children[0]);
    read_note();
    for (int index = 1; index < CHILDREN; index++)
        reap(children[index]);
}

// Where the kernel refuses a namespace, it is a plain fork.
CORRECT(child_has_other_ids_in_its_namespace)
{
    put_up_board();
    if (unshare(CLONE_NEWPID))
        printf("no namespace: %m\n");
    reap(start_child(write_note));
    read_note();
}

#define WRITER "./program act_as_writer"
#define READER "exec ./program act_as_reader"

// The reader is forked first, and is slow to start. A move to another core counts as a sleep, so
// the bug gets several chances.
RACE(shell_starts_both_at_once, "note")
{
    lend_board();
    for (int round = 0; round < 6; round++, reach_step(0))
        CHECK(!system(fixed ? WRITER "; " READER
                            : "(i=0; while [ $i -lt 40000 ]; do i=$((i+1)); done; " READER ") & " WRITER "; wait"));
}

CORRECT(subshell_waits_before_it_executes)
{
    lend_board();
    CHECK(!system(WRITER " | (read line; " READER ")"));
    reach_step(0);
    CHECK(!system("(until [ -e done ]; do sleep 0.01; done; rm done; " READER ") & " WRITER "; : >done; wait"));
}

// The second to come looks at the board's file again when the first has had time to end.
CORRECT(act_on_a_named_board)
{
    int file = open("named-board", O_RDWR);
    struct stat status;
    if (file < 0)
        return;
    board = map_file(file, sizeof *board, 0);
    int turn = __atomic_fetch_add(&board->step, 1, __ATOMIC_RELAXED);
    await_step(2);
    if (turn == 1) {
        usleep(100000);
        CHECK(!stat("named-board", &status));
    }
    write_note();
}

#define ACTOR "./program act_on_a_named_board"

RACE(file_from_before_both_programs_orders_nothing, "note")
{
    CHECK(!system(fixed ? "printf '%8s\\2\\0\\0\\0' >named-board; " ACTOR "; " ACTOR
                        : "truncate -s 16 named-board; sleep 0.05; " ACTOR " & " ACTOR "; wait"));
    CHECK(!unlink("named-board"));
}
