/* For replacement.test.mjs: whether FreeBSD takes each packet, given in hex, as a replacement. */
#include <stdio.h>
#include <string.h>

#include "../../kernel/common/replacement.h"

int main(int argc, char **argv)
{
	for (int i = 1; i < argc; i++) {
		uint8_t ip[strlen(argv[i]) / 2];

		for (size_t at = 0; at < sizeof(ip); at++)
			sscanf(argv[i] + 2 * at, "%2hhx", ip + at);
		puts(ipoption_freebsd_accepts(ip, ip[0] >> 4) ? "taken" : "refused");
	}
	return 0;
}
