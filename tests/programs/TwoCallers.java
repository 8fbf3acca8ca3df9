// Two methods read the file `data` through one helper: one in a loop, and one at random.
//
// It makes a pass for each line of input. Each method prints its own stack trace once, as JSON.
// The argument is `read` or `mapped`.
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.channels.FileChannel;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.Random;
import java.util.stream.Collectors;

public class TwoCallers {
    static final int BLOCK = 16384;
    static final Random chance = new Random(1);
    static final ByteBuffer block = ByteBuffer.allocateDirect(BLOCK);
    static FileChannel file;
    static ByteBuffer mapping;
    static int blocks, sum;
    static boolean isMapped, tells;

    static int tell() {
        if (!tells) return 0;
        tells = false;
        System.out.println(Arrays.stream(new Throwable().getStackTrace()).skip(1)
            .map(it -> "[\"%s.%s\",\"%s\",%d]".formatted(it.getClassName(), it.getMethodName(), it.getFileName(), it.getLineNumber()))
            .collect(Collectors.joining(",", "[", "]")));
        return 0;
    }

    static int read(int index) throws IOException {
        return tell() + (isMapped ? mapping.get(index * BLOCK) : file.read(block.clear(), (long) index * BLOCK));
    }

    static void scan() throws IOException {
        for (int index = 0; index < blocks; index++) sum += read(index);
    }

    static void probe() throws IOException {
        for (int count = 0; count < blocks; count++) sum += read(chance.nextInt(blocks));
    }

    public static void main(String[] arguments) throws IOException {
        isMapped = arguments[0].equals("mapped");
        file = FileChannel.open(Path.of("data"));
        blocks = (int) (file.size() / BLOCK);
        System.out.println("ready");
        for (int pass = 0; System.in.read() == '\n'; pass++) {
            mapping = file.map(FileChannel.MapMode.READ_ONLY, 0, file.size());
            tells = pass == 0;
            scan();
            mapping = file.map(FileChannel.MapMode.READ_ONLY, 0, file.size());
            tells = pass == 0;
            probe();
            if (pass % 16 == 0) System.gc();
            System.out.println("pass");
        }
    }
}
