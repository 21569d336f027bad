/* Repeats recorded calls on the library argv[1], outside Python and so within reach of the
 * sanitisers. Each array gets an allocation of its exact size. Prints each step's first input.
 *
 * A call is an int for the function, three ints for its whole numbers, and three arrays, each an
 * int for its size in bytes, or -1 for NULL, and then those bytes. */
#include <assert.h>
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

#define CALL(result, name, ...) ((result (*)(__VA_ARGS__))dlsym(library, "bound_" name))
typedef void *P;

int main(int argc, char **argv)
{
    assert(argc == 3);
    P library = dlopen(argv[1], RTLD_NOW), a[3];
    assert(library);
    P c = CALL(P, "init", void)();
    double *record = malloc(atoi(argv[2]));
    int n[4], size;
    while (fread(n, sizeof n, 1, stdin)) {
        for (int i = 0; i < 3; i++) {
            assert(fread(&size, sizeof size, 1, stdin));
            a[i] = size < 0 ? NULL : malloc(size);
            assert(size < 1 || fread(a[i], size, 1, stdin));
        }
        if (n[0] == 0) {
            const int status =
                CALL(int, "step", P, P, P, int, P, int, P)(c, a[0], a[1], n[1], a[2], n[2], record);
            if (status >= 0) printf("%.17g\n", record[0]);
        }
        if (n[0] == 1) CALL(int, "reset", P, P, P, int)(c, a[0], a[1], n[1]);
        if (n[0] == 2) CALL(int, "report_applied", P, P, P)(c, a[0], a[1]);
        if (n[0] == 3) CALL(int, "set_limits", P, int, P, P, int)(c, n[1], a[0], a[1], n[2]);
        if (n[0] == 4) CALL(int, "set_u_reference", P, P)(c, a[0]);
        if (n[0] == 5) CALL(void, "set_max_iterations", P, int)(c, n[1]);
        if (n[0] == 6) CALL(int, "set_price", P, P, int)(c, a[0], n[1]);
        for (int i = 0; i < 3; i++) free(a[i]);
    }
    CALL(void, "free", P)(c);
    free(record);
    return 0;
}
