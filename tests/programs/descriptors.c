// Order through pipes, sockets and their kin. In each bug the message is written after it is sent.
#include "support.h"
#include <aio.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>

static int ends[2];
static Task *sender, *receiver;

static void send_message(void)
{
    fixed ? produce() : (void)0;
    sender();
    fixed ? (void)0 : produce();
}

static void receive_message(void)
{
    receiver();
    consume();
}

static void hand_over(Task *send, Task *receive)
{
    sender = send, receiver = receive;
    in_turn(send_message, receive_message);
}

static void write_word(void) { CHECK(write(ends[1], &(long){1}, 8) == 8); }
static void read_word(void) { CHECK(read(ends[0], &(long){0}, 8) == 8); }
static void write_raw(void) { CHECK(syscall(SYS_write, ends[1], "x", 1) == 1); }
static void read_raw(void) { CHECK(syscall(SYS_read, ends[0], &(char){0}, 1) == 1); }
static void close_end(void) { close(ends[1]); }
static void read_end_of_file(void) { CHECK(read(ends[0], &(char){0}, 1) == 0); }
static void poll_end(void) { CHECK(poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, -1) == 1); }

static void select_end(void)
{
    fd_set set;
    FD_ZERO(&set);
    FD_SET(ends[0], &set);
    CHECK(select(ends[0] + 1, &set, NULL, NULL, NULL) == 1);
}

static void epoll_end(void)
{
    int epoll = epoll_create1(0);
    struct epoll_event event = {EPOLLIN, {.ptr = ends}};
    CHECK(!epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], &event) && epoll_wait(epoll, &event, 1, -1) == 1);
}

static void through_pipe(Task *send, Task *receive)
{
    CHECK(!pipe(ends));
    hand_over(send, receive);
}

static void close_reading_end(void) { close(ends[0]); }
static void write_in_vain(void) { CHECK(write(ends[1], "x", 1) < 0 && errno == EPIPE); }

// report: /count = 7
RACE(pipes, "message")
{
    signal(SIGPIPE, SIG_IGN);
    through_pipe(close_reading_end, write_in_vain);
    through_pipe(write_word, read_word);
    through_pipe(write_raw, read_raw);
    through_pipe(close_end, read_end_of_file);
    through_pipe(write_word, poll_end);
    through_pipe(write_word, select_end);
    through_pipe(write_word, epoll_end);
}

static FILE *opened(int end) { return fdopen(ends[end], end ? "w" : "r"); }

static void print_and_flush(void)
{
    FILE *stream = opened(1);
    fprintf(stream, "%d\n", ends[0]);
    fflush(stream);
}

static void put_line_buffered(void)
{
    FILE *stream = opened(1);
    setlinebuf(stream);
    fputc('1', stream);
    fputc('\n', stream);
}

static void put_and_close(void)
{
    FILE *stream = opened(1);
    fputs("1\n", stream);
    fclose(stream);
}

static void put_and_flush_all(void)
{
    putc_unlocked('1', opened(1));
    fflush(NULL);
}

static void get_string(void) { CHECK(fgets((char[8]){0}, 8, opened(0))); }
static void get_line(void) { CHECK(getline(&(char *){0}, &(size_t){0}, opened(0)) == 2); }
static void get_number(void) { CHECK(fscanf(opened(0), "%d", &(int){0}) == 1); }
static void get_byte(void) { CHECK(getc_unlocked(opened(0)) == '1'); }

// report: /count = 4
RACE(pipes_through_streams, "message")
{
    through_pipe(print_and_flush, get_string);
    through_pipe(put_line_buffered, get_line);
    through_pipe(put_and_close, get_number);
    through_pipe(put_and_flush_all, get_byte);
}

static void read_own_program(void)
{
    FILE *file = fopen("/proc/self/exe", "r");
    CHECK(fgetc(file) != EOF && !fclose(file));
    printf("%s\n", "read");
    fflush(stdout);
}

static void produce_and_chatter(void) { produce(), read_own_program(); }
static void chatter_and_consume(void) { read_own_program(), consume(); }

RACE(printing_and_reading_one_file_order_nothing, "message")
{
    unless_joined(produce_and_chatter, chatter_and_consume);
}

static int other_ends[2];

static void produce_and_write(void) { produce(), write_word(); }

static void read_other_and_consume(void)
{
    CHECK(read(fixed ? ends[0] : other_ends[0], &(char){0}, 1) == 1);
    consume();
}

RACE(another_socket_pair_orders_nothing, "message")
{
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends) && !socketpair(AF_UNIX, SOCK_STREAM, 0, other_ends));
    CHECK(write(other_ends[1], "x", 1) == 1);
    in_turn(produce_and_write, read_other_and_consume);
}

static struct sockaddr_in address;

static void connect_and_send(void)
{
    int client = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(!connect(client, (struct sockaddr *)&address, sizeof address) && send(client, "x", 1, 0) == 1);
}

static void accept_and_receive(void) { CHECK(recv(accept(ends[0], NULL, NULL), &(char){0}, 1, 0) == 1); }

RACE(own_loopback_listener, "message")
{
    address = (struct sockaddr_in){AF_INET, 0, {htonl(INADDR_LOOPBACK)}};
    ends[0] = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(!bind(ends[0], (struct sockaddr *)&address, sizeof address) && !listen(ends[0], 1));
    getsockname(ends[0], (struct sockaddr *)&address, &(socklen_t){sizeof address});
    hand_over(connect_and_send, accept_and_receive);
}

// report: /count = 3
RACE(event_counters, "message")
{
    ends[0] = ends[1] = eventfd(0, 0);
    hand_over(write_word, read_word);
    ends[1] = dup(ends[0]);
    hand_over(write_word, read_word);
    ends[1] = dup2(ends[0], eventfd(0, 0));
    hand_over(write_word, epoll_end);
}

static void lock_and_unlock_file(void)
{
    int file = open("lock", O_CREAT | O_RDWR, 0600);
    CHECK(!flock(file, LOCK_EX) && !close(file));
}

RACE(file_lock, "message") { hand_over(lock_and_unlock_file, lock_and_unlock_file); }

char buffer[8];

static void change_buffer(void)
{
    buffer[5] = 1; // HERE
}

static void send_buffer(void)
{
    struct iovec parts[] = {{buffer, 2}, {buffer + 4, fixed ? 1 : 2}};
    CHECK(writev(ends[1], parts, 2) > 0); // HERE
    CHECK(writev(ends[1], (struct iovec *)(long)ends[1], 1) < 0 && errno == EFAULT);
    CHECK(sendmsg(ends[1], (struct msghdr *)(long)ends[1], 0) < 0 && errno == EFAULT);
}

// report: /events/0/stack/0/function = "writev"
RACE(buffers_of_vectored_write, "buffer[5]")
{
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    in_turn(change_buffer, send_buffer);
}

static sem_t done;

static void consume_in_callback(union sigval unused)
{
    await(1);
    consume();
    sem_post(&done);
}

static void with_callback(void request(struct sigevent *))
{
    sem_init(&done, 0, 0);
    fixed ? produce() : (void)0;
    request(&(struct sigevent){.sigev_notify = SIGEV_THREAD, .sigev_notify_function = consume_in_callback});
    fixed ? (void)0 : produce();
    reach(1);
    sem_wait(&done);
    produce();
}

static void start_timer(struct sigevent *event)
{
    timer_t timer;
    CHECK(!timer_create(CLOCK_MONOTONIC, event, &timer));
    CHECK(!timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL));
}

static void start_read(struct sigevent *event)
{
    static struct aiocb request;
    request = (struct aiocb){.aio_fildes = open("/dev/zero", O_RDONLY), .aio_buf = buffer, .aio_nbytes = 8};
    request.aio_sigevent = *event;
    CHECK(!aio_read(&request));
}

// report: /threads/0/kind = "library"
RACE(timer_thread, "message") { with_callback(start_timer); }
RACE(asynchronous_read, "message") { with_callback(start_read); }
