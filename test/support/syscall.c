/*
 * A test-only addon that lets JavaScript make Linux system calls. With it the
 * test process makes its own namespaces and packet sockets, and starts no
 * further process, which under emulation would cost seconds.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <node_api.h>
#include <signal.h>
#include <spawn.h>
#include <stdint.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define ARGUMENTS 7
#define CALL(name) { #name, SYS_##name }

static const struct {
	const char *name;
	int number;
} calls[] = {
	CALL(accept4), CALL(bind), CALL(connect), CALL(getcpu), CALL(ioctl),
	CALL(listen), CALL(memfd_create), CALL(read), CALL(sched_setaffinity),
	CALL(setns), CALL(setsockopt), CALL(socket), CALL(unshare), CALL(write),
};

/* A number is itself, a Buffer is its address, and anything else is zero. */
static long to_word(napi_env env, napi_value value)
{
	int64_t number;
	void *data;

	if (napi_get_value_int64(env, value, &number) == napi_ok)
		return number;
	if (napi_get_typedarray_info(env, value, NULL, NULL, &data, NULL, NULL) == napi_ok)
		return (long)data;
	return 0;
}

/* call(number, ...arguments) gives the result, or the negated errno. */
static napi_value call(napi_env env, napi_callback_info info)
{
	napi_value values[ARGUMENTS], result;
	long words[ARGUMENTS] = { 0 }, status;
	size_t count = ARGUMENTS;

	napi_get_cb_info(env, info, &count, values, NULL, NULL);
	for (size_t i = 0; i < count && i < ARGUMENTS; i++)
		words[i] = to_word(env, values[i]);
	status = syscall(words[0], words[1], words[2], words[3], words[4], words[5], words[6]);
	napi_create_int64(env, status < 0 ? -errno : status, &result);
	return result;
}

static int run_to_end(char **argv, const int32_t stdio[3])
{
	posix_spawn_file_actions_t files;
	posix_spawnattr_t attributes;
	sigset_t signals;
	int error, status;
	pid_t child;

	posix_spawn_file_actions_init(&files);
	for (int fd = 0; fd < 3; fd++)
		posix_spawn_file_actions_adddup2(&files, stdio[fd], fd);
	/* Node ignores some signals, which the child would inherit. */
	sigfillset(&signals);
	posix_spawnattr_init(&attributes);
	posix_spawnattr_setsigdefault(&attributes, &signals);
	posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);
	error = posix_spawnp(&child, argv[0], &files, &attributes, argv, environ);
	posix_spawnattr_destroy(&attributes);
	posix_spawn_file_actions_destroy(&files);
	if (error)
		return -error;
	return TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0 ? -errno : status;
}

/*
 * run(count, words, stdio) gives the wait status, or the negated errno. Each
 * word ends with a zero byte, and stdio holds three descriptors.
 */
static napi_value run(napi_env env, napi_callback_info info)
{
	napi_value values[3], result;
	size_t given = 3;

	napi_get_cb_info(env, info, &given, values, NULL, NULL);
	long count = to_word(env, values[0]);
	char *argv[count + 1], *word = (char *)to_word(env, values[1]);

	for (long i = 0; i < count; i++, word += strlen(word) + 1)
		argv[i] = word;
	argv[count] = NULL;
	napi_create_int32(env, run_to_end(argv, (int32_t *)to_word(env, values[2])), &result);
	return result;
}

NAPI_MODULE_INIT()
{
	napi_value numbers, value;

	napi_create_object(env, &numbers);
	for (size_t i = 0; i < sizeof(calls) / sizeof(calls[0]); i++) {
		napi_create_int32(env, calls[i].number, &value);
		napi_set_named_property(env, numbers, calls[i].name, value);
	}
	napi_set_named_property(env, exports, "numbers", numbers);
	napi_create_function(env, "call", NAPI_AUTO_LENGTH, call, NULL, &value);
	napi_set_named_property(env, exports, "call", value);
	napi_create_function(env, "run", NAPI_AUTO_LENGTH, run, NULL, &value);
	napi_set_named_property(env, exports, "run", value);
	return exports;
}
