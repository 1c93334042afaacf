/* For LD_PRELOAD: memory that a program frees stays as it was. */
void free(void *memory)
{
	(void)memory;
}
