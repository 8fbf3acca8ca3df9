// Builds a Lucene index in `index`, or searches it at random.
import java.nio.file.Path;
import java.util.Random;
import org.apache.lucene.document.*;
import org.apache.lucene.index.*;
import org.apache.lucene.search.*;
import org.apache.lucene.store.MMapDirectory;

public class Search {
    static final int DOCUMENTS = 60_000;

    public static void main(String[] arguments) throws Exception {
        var directory = new MMapDirectory(Path.of("index"));
        var chance = new Random(1);
        if (arguments[0].equals("build")) {
            try (var writer = new IndexWriter(directory, new IndexWriterConfig())) {
                for (int number = 0; number < DOCUMENTS; number++) {
                    var body = new byte[4000];
                    chance.nextBytes(body);
                    var document = new Document();
                    document.add(new StringField("key", "k" + number, Field.Store.NO));
                    document.add(new StoredField("body", body));
                    writer.addDocument(document);
                }
            }
            return;
        }
        var searcher = new IndexSearcher(DirectoryReader.open(directory));
        for (int count = 0; count < 600; count++) {
            var hits = searcher.search(new TermQuery(new Term("key", "k" + chance.nextInt(DOCUMENTS))), 1);
            searcher.doc(hits.scoreDocs[0].doc);
        }
    }
}
