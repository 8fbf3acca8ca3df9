import sys

with open("data", "rb", buffering=0) as file:
    for _ in sys.stdin:
        file.seek(0)
        while file.read(65536):
            pass
        print("pass", flush=True)
