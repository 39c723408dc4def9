def handle(call):
    count = int.from_bytes(call.payload) + 1
    call.record(count=count)
    return count.to_bytes(2)
