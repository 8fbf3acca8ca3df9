import java.io.IOException;
import java.io.RandomAccessFile;

public class Reader {
    static void scanFile(RandomAccessFile file, byte[] block) throws IOException {
        file.seek(0);
        while (file.read(block) > 0) {}
    }

    public static void main(String[] arguments) throws IOException {
        var file = new RandomAccessFile("data", "r");
        var block = new byte[65536];
        while (System.in.read() == '\n') {
            scanFile(file, block);
            System.out.println("pass");
        }
    }
}
