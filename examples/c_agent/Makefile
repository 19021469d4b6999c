MSGPACK := $(shell pkg-config --exists msgpack-c && echo msgpack-c || echo msgpack)
idroop_agent: idroop_agent.c
	$(CC) -std=c11 -O2 -Wall -Wextra $(CFLAGS) -o $@ $< $$(pkg-config --cflags --libs libzmq $(MSGPACK)) -lm
