// Two virtual threads read the file `data` through the same helpers, and are parked between reads.
//
// They make a pass for each line of input. Each prints the inner part of its own stack trace once, as JSON.
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.channels.FileChannel;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.stream.Collectors;

public class Parked {
    static long passes;

    static int tell(boolean isDue) {
        if (isDue) System.out.println(Arrays.stream(new Throwable().getStackTrace()).skip(1).limit(5)
            .map(it -> "[\"%s.%s\",\"%s\",%d]".formatted(it.getClassName(), it.getMethodName(), it.getFileName(), it.getLineNumber()))
            .collect(Collectors.joining(",", "[", "]")));
        return 0;
    }

    static int scan(boolean tells) throws IOException, InterruptedException {
        ByteBuffer block = ByteBuffer.allocateDirect(1 << 17);
        try (FileChannel file = FileChannel.open(Path.of("data"))) {
            for (; tell(tells) + file.read(block.clear()) > 0; tells = false) Thread.sleep(1);
        }
        return 0;
    }

    static int repeat() throws Exception {
        for (int pass = 0; pass < passes; pass++) scan(pass == 0);
        return 0;
    }

    static int serve() throws Exception { return repeat(); }
    static int orders() throws Exception { return serve(); }
    static int people() throws Exception { return serve(); }

    public static void main(String[] none) throws IOException {
        System.out.println("ready");
        passes = System.in.readAllBytes().length;
        try (var threads = Executors.newVirtualThreadPerTaskExecutor()) {
            threads.submit((Callable<Integer>) Parked::orders);
            threads.submit((Callable<Integer>) Parked::people);
        }
    }
}
