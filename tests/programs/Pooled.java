// Two methods each have an executor read a file of their own name, for each line of input.
import java.nio.ByteBuffer;
import java.nio.channels.AsynchronousFileChannel;
import java.nio.file.Path;

public class Pooled {
    static final ByteBuffer block = ByteBuffer.allocateDirect(1 << 17);

    static void readAll(String name) throws Exception {
        try (var file = AsynchronousFileChannel.open(Path.of(name))) {
            for (long at = 0; file.read(block.clear(), at).get() > 0; at += block.capacity()) {}
        }
    }

    static void orders() throws Exception { readAll("orders"); }
    static void people() throws Exception { readAll("people"); }

    public static void main(String[] none) throws Exception {
        System.out.println("ready");
        while (System.in.read() == '\n') {
            orders();
            people();
        }
    }
}
