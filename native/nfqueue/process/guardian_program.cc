// Puts the guardian's executable into the addon, so that whatever copies one file has both. The
// build makes it first, and tells the assembler its folder.
asm(".section .rodata\n"
    ".globl ipoption_guardian, ipoption_guardian_end\n"
    ".hidden ipoption_guardian, ipoption_guardian_end\n"
    "ipoption_guardian: .incbin \"guardian\"\n"
    "ipoption_guardian_end:\n"
    ".previous\n");
