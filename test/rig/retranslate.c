// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * For emulated x86 guests with more than one CPU. Linux patches an instruction by way of a
 * breakpoint. QEMU drops its translation of a byte before it stores the new one, so another CPU can
 * translate the breakpoint in between, and then meets it after the patch is done.
 */
#include <linux/ftrace.h>
#include <linux/kdebug.h>
#include <linux/module.h>
#include <linux/ptrace.h>
#include <linux/version.h>
#include <asm/special_insns.h>
#include <asm/text-patching.h>

/* Any store makes QEMU translate anew. This one changes nothing, even beside the next patch. */
static void touch_code(u8 *site)
{
	unsigned long cr0 = native_read_cr0();

	asm volatile("mov %1, %%cr0; lock orb $0, %0; mov %2, %%cr0"
		     : "+m"(*site)
		     : "r"(cr0 & ~X86_CR0_WP), "r"(cr0)
		     : "cc");
}

#if KERNEL_VERSION(6, 3, 0) > LINUX_VERSION_CODE
/* Here kprobes go back to a vanished breakpoint before any notifier runs, and would do so forever. */
static void before_kprobes(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
			   struct ftrace_regs *call)
{
	struct pt_regs *regs = (struct pt_regs *)ftrace_get_regs(call)->di;

	if (!user_mode(regs))
		touch_code((u8 *)regs->ip - INT3_INSN_SIZE);
}

static int __init retranslate_init(void)
{
	static struct ftrace_ops ops = { .func = before_kprobes, .flags = FTRACE_OPS_FL_SAVE_REGS };
	char name[] = "kprobe_int3_handler";

	return ftrace_set_filter(&ops, name, strlen(name), 1) ?: register_ftrace_function(&ops);
}
#else
static int on_trap(struct notifier_block *block, unsigned long kind, void *data)
{
	static u8 *retried;
	struct pt_regs *regs = ((struct die_args *)data)->regs;
	u8 *site;

	if (kind != DIE_INT3 || user_mode(regs))
		return NOTIFY_DONE;
	site = (u8 *)regs->ip - INT3_INSN_SIZE;
	/* A breakpoint that is there may be the next patch's. A stray one comes back, and is an oops. */
	if (READ_ONCE(*site) == INT3_INSN_OPCODE && xchg(&retried, site) == site)
		return NOTIFY_DONE;
	touch_code(site);
	regs->ip = (unsigned long)site;
	return NOTIFY_STOP;
}

static int __init retranslate_init(void)
{
	static struct notifier_block block = { .notifier_call = on_trap };

	return register_die_notifier(&block);
}
#endif
module_init(retranslate_init);

MODULE_DESCRIPTION("Steps past breakpoints that only QEMU's translation still holds");
MODULE_LICENSE("Dual MIT/GPL");
