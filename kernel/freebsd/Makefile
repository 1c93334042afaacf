# SPDX-License-Identifier: MIT OR GPL-2.0
#
# Needs the source of the running kernel in /usr/src/sys, or in SYSDIR.
# For a custom kernel, set KERNBUILDDIR to its object directory.

KMOD=		ipoption
KMODDIR?=	/boot/modules

SRCS=		ipoption_allmulti.c \
		ipoption_dev.c \
		ipoption_hook.c \
		ipoption_mbuf.c \
		ipoption_module.c \
		ipoption_packet.c \
		ipoption_pcbinfo.c \
		ipoption_read.c \
		ipoption_reass.c \
		ipoption_send.c \
		ipoption_sock.c \
		ipoption_table.c \
		ipoption_turn.c \
		ipoption_verdict.c \
		opt_inet.h \
		opt_inet6.h \
		opt_ipsec.h
SRCS.INET=	ipoption_inet.c
SRCS.INET6=	ipoption_inet6.c

.include <bsd.kmod.mk>
