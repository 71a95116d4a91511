/* For LD_PRELOAD: every host name resolves to the address in the file "address". */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdio.h>

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    struct addrinfo numeric = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM};
    char address[64];
    FILE *file = fopen("address", "r");
    if (!file) return EAI_NONAME;
    int words = fscanf(file, "%63s", address);
    fclose(file);
    return words == 1 ? real(address, service, &numeric, found) : EAI_NONAME;
}
